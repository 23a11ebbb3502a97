// Polls a stream, and shows 30 s of it.

import { drawPaper, SHOWN_S } from "./paper.js";

const POLL_MS = 1000;
const SILENT_S = 75; // longer than the longest chunk
const panel = document.getElementById("monitor");
const [canvas, slider] = [panel.querySelector("canvas"), panel.querySelector("[type=range]")];
const follow = document.getElementById("follow");
let shown = {};

function write(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text; // or a screen reader repeats it
  element.hidden = !text;
}

async function get(path) {
  const response = await fetch(panel.dataset.address + path, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw response;
  return { ...(await response.json()), now: Date.parse(response.headers.get("Date")) };
}

function showStatus(stream) {
  const isSilent = stream.now - Date.parse(stream.updated_at) > 1000 * SILENT_S;
  const open = !stream.next_number ? "Waiting for the device" : isSilent ? "Silent" : "Live";
  write("state", stream.finished ? "Finished" : open);
  const seconds = Math.floor(stream.received / stream.fs);
  write("length", `${Math.floor(seconds / 60)} min ${seconds % 60} s`);
  const counts = stream.model.classes.map((name) => `${name} ${stream.beats[name]}`);
  write("counts", `Beats so far: ${counts.join(", ")}.`);
  const awaited = `Gap: waiting for ${stream.awaited} missing chunk(s), from ${stream.next_number}.`;
  const lost = `Gap: ${(stream.lost / stream.fs).toFixed(1)} s of signal never came.`;
  write("gap", [stream.awaited && awaited, stream.lost && lost].filter(Boolean).join(" "));
}

// The mean heart rate. An RR interval with a gap in it is left out, as it is no pause.
function meanHeartRate({ beats, dropouts, gaps }) {
  const isWhole = ([a, b]) => ![...dropouts, ...gaps].some((g) => g.start < b.sample && g.end > a.sample);
  const pairs = beats.slice(1).map((beat, i) => [beats[i], beat]).filter(isWhole);
  return (60 * pairs.length) / pairs.reduce((sum, [a, b]) => sum + b.time_s - a.time_s, 0);
}

function draw() {
  if (!shown.view) return;
  const { view, stream } = shown;
  write("scale", String(drawPaper(canvas, view, stream.fs, stream.model.classes[0])));
  const rate = meanHeartRate(view);
  write("rate", rate ? `Mean rate in view: ${Math.round(rate)} a minute.` : "");
  const labels = view.beats.map((beat) => beat.label).join(" ") || "none yet";
  canvas.setAttribute("aria-label", `${SHOWN_S} s on ECG paper. Beats: ${labels}`);
}

function showEpisodes({ episodes, total }) {
  const clock = (seconds) => `${Math.floor(seconds / 60)} min ${Math.floor(seconds % 60)} s`;
  const items = episodes.map(({ kind, start_s, end_s, beats }) => {
    const [item, link] = ["li", "a"].map((tag) => document.createElement(tag));
    link.href = "#monitor";
    link.textContent = `${kind} at ${clock(start_s)}, for ${(end_s - start_s).toFixed(1)} s${beats ? ` (${beats} beats)` : ""}`;
    if (["VF", "VT", "asystole"].includes(kind)) link.style.fontWeight = "bold";
    link.addEventListener("click", () => {
      [follow.checked, slider.value] = [false, Math.max(start_s - 5, 0)];
      update();
    });
    item.append(link);
    return item;
  });
  const list = document.getElementById("episodes");
  if (list.textContent !== items.map((item) => item.textContent).join("")) list.replaceChildren(...items);
  write("no-episodes", total > items.length ? `${items.length} of ${total}, the gravest and then the newest:` : total ? "" : "None so far.");
}

async function refresh() {
  const stream = await get("");
  showStatus(stream);
  // In steps of 5 s, so that the beats keep their places on the paper.
  slider.step = 5;
  slider.max = Math.max(5 * Math.ceil((stream.received / stream.fs - SHOWN_S) / 5), 0);
  if (follow.checked) slider.value = slider.max;
  const start = Math.round(slider.value * stream.fs);
  const key = `${start} ${stream.next_number}`;
  if (key === shown.key) return;
  const view = await get(`/signal?start=${start}&end=${start + Math.round(SHOWN_S * stream.fs)}`);
  if (start !== Math.round(slider.value * stream.fs)) return; // it has been moved on meanwhile
  shown = { key, view, stream };
  draw();
  showEpisodes(await get("/episodes"));
}

function update() {
  const causes = { 401: "Signed out; reload the page", 404: "Deleted" };
  return refresh().catch((error) => write("state", causes[error.status] ?? "No connection"));
}

slider.addEventListener("input", () => (follow.checked = false));
slider.addEventListener("change", update);
follow.addEventListener("change", update);
addEventListener("resize", draw);
for (;;) {
  if (!document.hidden) await update();
  await new Promise((resume) => setTimeout(resume, POLL_MS));
}
