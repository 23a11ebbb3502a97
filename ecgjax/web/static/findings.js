// A stream's findings: how much was analysed, the totals by kind, and the episodes page by page.

const CRITICAL = ["VF", "VT", "asystole"];
const [kinds, pager] = ["kinds", "pager"].map((id) => document.getElementById(id));
export const wanted = { kind: "", page: 1 };

export function write(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text; // or a screen reader repeats it
  element.hidden = !text;
}

export function clock(seconds) {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  return `${hours ? `${hours} h ` : ""}${minutes} min ${Math.floor(seconds % 60)} s`;
}

const length = (seconds) => (seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds));

// Keeps the elements that are there, so that an update takes neither the focus nor a click.
function fill(list, items, make) {
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(make());
  items.forEach(({ text, isStrong, act }, i) => {
    const control = list.children[i].querySelector("a") ?? list.children[i];
    if (control.textContent !== text) control.textContent = text;
    control.classList.toggle("strong", Boolean(isStrong));
    control.onclick = act;
  });
}

function linkItem() {
  const item = document.createElement("li");
  item.append(Object.assign(document.createElement("a"), { href: "#monitor" }));
  return item;
}

function showCoverage({ examined_s, analysed_s, causes, latest }, fs, lookAt) {
  const gaps = causes.map(({ kind, count, total_s }) => `${kind} ${length(total_s)} in ${count} stretch(es)`);
  const share = Math.floor((1000 * analysed_s) / examined_s) / 10;
  const text = `${share} % of the first ${clock(examined_s)} could be analysed.`;
  write("coverage", examined_s ? text + (gaps.length ? ` Not analysed: ${gaps.join(", ")}.` : "") : "Nothing has been analysed yet.");
  document.getElementById("coverage").classList.toggle("message", share < 90);
  const items = latest.map(({ start, end, cause }) => ({
    text: `${cause} at ${clock(start / fs)}, for ${length((end - start) / fs)}`,
    act: () => lookAt(start / fs),
  }));
  fill(document.getElementById("dropouts"), items, linkItem);
  document.getElementById("latest").hidden = !items.length;
}

export function showFindings(found, fs, lookAt, reload) {
  const choose = (changes) => () => reload(Object.assign(wanted, changes));
  showCoverage(found.coverage, fs, lookAt);
  const total = found.kinds.reduce((sum, { count }) => sum + count, 0);
  const totals = found.kinds.map(({ kind, count, total_s }) => ({ kind, text: `${kind}: ${count}, ${length(total_s)}` }));
  const buttons = total ? [{ kind: "", text: `all: ${total}` }, ...totals] : [];
  fill(
    kinds,
    buttons.map(({ kind, text }) => ({ text, isStrong: CRITICAL.includes(kind), act: choose({ kind, page: 1 }) })),
    () => Object.assign(document.createElement("button"), { className: "plain" }),
  );
  buttons.forEach(({ kind }, i) => kinds.children[i].setAttribute("aria-pressed", kind === wanted.kind));

  const items = found.episodes.map(({ kind, start_s, end_s, beats, ongoing }) => ({
    text: `${kind} ${ongoing ? "ongoing since" : "at"} ${clock(start_s)}, for ${length(end_s - start_s)}${beats ? ` (${beats} beats)` : ""}`,
    isStrong: ongoing || CRITICAL.includes(kind),
    act: () => lookAt(start_s),
  }));
  fill(document.getElementById("episodes"), items, linkItem);
  write("no-episodes", total || !found.coverage.analysed_s ? "" : "No episode in what was analysed.");

  const [previous, place, next] = pager.children;
  pager.hidden = found.pages < 2 && found.page < 2;
  place.textContent = `Page ${found.page} of ${found.pages}`;
  Object.assign(previous, { disabled: found.page < 2, onclick: choose({ page: found.page - 1 }) });
  Object.assign(next, { disabled: found.page >= found.pages, onclick: choose({ page: found.page + 1 }) });
}
