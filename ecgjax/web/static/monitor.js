// Polls a stream, and shows 30 s of it.

import { clock, showFindings, wanted, write } from "./findings.js";
import { drawPaper, SHOWN_S } from "./paper.js";

const POLL_MS = 1000;
const SILENT_S = 75; // longer than the longest chunk
const panel = document.getElementById("monitor");
const [canvas, slider] = [panel.querySelector("canvas"), panel.querySelector("[type=range]")];
const follow = document.getElementById("follow");
let [shown, listed, isOver] = [{}, "", false];

async function get(path) {
  const response = await fetch(panel.dataset.address + path, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw response;
  return { ...(await response.json()), now: Date.parse(response.headers.get("Date")) };
}

function showStatus(stream) {
  const isSilent = stream.now - Date.parse(stream.updated_at) > 1000 * SILENT_S;
  const open = !stream.next_number ? "Waiting for the device" : isSilent ? "Silent" : "Live";
  write("state", stream.finished ? "Finished" : open);
  write("length", clock(stream.received / stream.fs));
  write("warnings", stream.warnings.map((text) => `Warning: ${text}.`).join(" "));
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
  if (!shown.view || isOver) return;
  const { view, stream } = shown;
  write("scale", String(drawPaper(canvas, view, stream.fs, stream.model.classes[0])));
  const rate = meanHeartRate(view);
  write("rate", rate ? `Mean rate in view: ${Math.round(rate)} a minute.` : "");
  const labels = view.beats.map((beat) => beat.label).join(" ") || "none yet";
  canvas.setAttribute("aria-label", `${SHOWN_S} s on ECG paper. Beats: ${labels}`);
}

function lookAt(seconds) {
  [follow.checked, slider.value] = [false, Math.max(seconds - 5, 0)];
  update();
}

async function refreshTrace(stream) {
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
}

// A request that fails leaves `listed` as it was, so the next poll makes it again.
async function refreshFindings(stream) {
  const query = String(new URLSearchParams(wanted));
  const key = `${query} ${stream.next_number}`;
  if (key === listed) return;
  const found = await get(`/episodes?${query}`).catch((error) => {
    write("stale", "The findings could not be loaded; trying again.");
    throw error;
  });
  if (query !== String(new URLSearchParams(wanted))) return;
  showFindings(found, stream.fs, lookAt, update);
  write("stale", "");
  listed = key;
}

async function update() {
  try {
    const stream = await get("");
    showStatus(stream);
    await Promise.all([refreshTrace(stream), refreshFindings(stream)]);
  } catch (error) {
    if (![401, 404].includes(error.status)) return write("state", "No connection");
    isOver = true; // signed out or deleted, so nothing of the stream may stay in sight
    document.querySelector("main").replaceChildren();
    location.reload();
  }
}

slider.addEventListener("input", () => (follow.checked = false));
slider.addEventListener("change", update);
follow.addEventListener("change", update);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", update);
while (!isOver) {
  if (!document.hidden) await update();
  await new Promise((resume) => setTimeout(resume, POLL_MS));
}
