// Draws a window of a stream on ECG paper, in rows. Coordinates are in millimetres.

export const SHOWN_S = 30;
const MM_PER_S = 25;
const ROW_MM = 35;

function median(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return known[known.length >> 1] ?? 0;
}

// In mm/mV: the standard 10, halved until nearly all of the signal fits a row.
function gainFor(samples) {
  const centre = median(samples);
  const sizes = samples.filter((value) => value !== null).map((value) => Math.abs(value - centre));
  const reach = sizes.sort((a, b) => a - b)[Math.floor(0.995 * sizes.length)] ?? 0;
  return 10 / 2 ** Math.max(Math.ceil(Math.log2((20 * reach) / ROW_MM)), 0);
}

// As in the reports: the warmer the colour, the more the beat's class matters.
const BEAT_COLOURS = { V: "#d55e00", F: "#b98000", S: "#0072b2", P: "#009e73" };

function stroke(context, colour, width, points) {
  context.beginPath();
  let isDown = false;
  for (const point of points) {
    if (point) isDown ? context.lineTo(...point) : context.moveTo(...point);
    isDown = Boolean(point);
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).stroke();
}

function drawGrid(context, width, height) {
  for (const [step, colour, thickness] of [[1, "#fbe9e9", 0.12], [5, "#f0b8b8", 0.18]]) {
    const points = [];
    for (let x = 0; x <= width; x += step) points.push([x, 0], [x, height], null);
    for (let y = 0; y <= height; y += step) points.push([0, y], [width, y], null);
    stroke(context, colour, thickness, points);
  }
}

// Returns the mV of a large square. Beats of any but the `usual` class stand out.
export function drawPaper(canvas, view, fs, usual) {
  const rowS = canvas.clientWidth < 600 ? 5 : 10;
  const [width, height] = [rowS * MM_PER_S, (SHOWN_S / rowS) * ROW_MM];
  const zoom = (canvas.clientWidth * devicePixelRatio) / width;
  Object.assign(canvas, { width: width * zoom, height: height * zoom });
  const context = canvas.getContext("2d");
  context.scale(zoom, zoom);
  drawGrid(context, width, height);
  const gain = gainFor(view.samples);
  const letterMm = (13 * devicePixelRatio) / zoom;

  for (let row = 0; row < SHOWN_S / rowS; row++) {
    const [first, end] = [row, row + 1].map((edge) => Math.round(edge * rowS * fs));
    const [top, level] = [row * ROW_MM, (row + 0.55) * ROW_MM];
    const xOf = (sample) => ((sample - view.start - first) / fs) * MM_PER_S;
    context.fillStyle = "#ffd54f55";
    for (const gap of [...view.dropouts, ...view.gaps]) {
      context.fillRect(xOf(gap.start), top, xOf(gap.end) - xOf(gap.start), ROW_MM);
    }
    for (const [signal, colour] of [[view.samples, "#98a2b0"], [view.denoised, "#111"]]) {
      const part = signal.slice(first, end);
      const centre = median(part);
      const points = part.map((mv, i) => mv !== null && [(i / fs) * MM_PER_S, level - gain * (mv - centre)]);
      stroke(context, colour, letterMm / 11, points);
      context.fillStyle = "#b3261e"; // marks where a wave leaves the paper
      for (const [x, y] of points.filter((point) => point && (point[1] < 0 || point[1] > height))) {
        context.fillRect(x - 1, y < 0 ? 0 : height - 1, 2, 1);
      }
    }
    Object.assign(context, { font: `${0.9 * letterMm}px sans-serif`, textAlign: "left" });
    context.fillStyle = "#566070";
    context.fillText(`${Math.round((view.start + first) / fs)} s`, 1, top + ROW_MM - 1);
    Object.assign(context, { font: `bold ${letterMm}px sans-serif`, textAlign: "center" });
    for (const beat of view.beats) {
      context.fillStyle = beat.label === usual ? "#566070" : (BEAT_COLOURS[beat.label] ?? "#cc79a7");
      context.fillText(beat.label, xOf(beat.sample), top + letterMm);
    }
  }
  return 5 / gain;
}
