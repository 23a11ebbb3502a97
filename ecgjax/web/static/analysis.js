// Follows a Holter analysis, and shows its result once there is one.

const POLL_MS = 1000;
const STATES = { queued: "Waiting for its turn", running: "Analysing" };
const [panel, state] = ["analysis", "state"].map((id) => document.getElementById(id));

async function update() {
  const response = await fetch(panel.dataset.address, { signal: AbortSignal.timeout(15000) });
  if (response.status >= 500) throw response;
  const { status, progress } = await response.json();
  if (!STATES[status]) return location.reload(); // ended, deleted, or signed out
  panel.querySelector("progress").value = progress;
  return STATES[status];
}

for (;;) {
  const text = await update().catch(() => "No connection; trying again");
  if (!text) break;
  if (state.textContent !== text) state.textContent = text;
  await new Promise((resume) => setTimeout(resume, POLL_MS));
}
