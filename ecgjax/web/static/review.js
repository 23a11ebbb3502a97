// The review form's finder and keys, and keeping unsaved ticks from being lost.

const form = document.getElementById("review");
const [finder, summary, copy] = ["finder", "ticked", "copy"].map((id) => document.getElementById(id));
const search = finder.querySelector("input");
const boxes = [...form.querySelectorAll("[name=labels]")];
const groups = [...form.querySelectorAll("fieldset details")];
const superclasses = Object.entries(JSON.parse(summary.dataset.superclasses));

const textOf = (box) => box.parentElement.textContent.trim();
const wordsOf = (text) => text.toLowerCase().split(/[\s-]+/).filter(Boolean);
const standsAlone = (box) => box.closest(".inline");
const hasModifier = (event) => event.ctrlKey || event.metaKey || event.altKey;
const content = () => JSON.stringify([...new FormData(form)].filter(([name]) => name !== "reviewer"));
let saved = "unsaved" in form.dataset ? null : content();

// Each typed word must start a word of the finding, so that "complete" is not "incomplete".
function matches() {
  const typed = wordsOf(search.value);
  const isExact = (box) => [box.value, textOf(box)].some((text) => wordsOf(text).join() === typed.join());
  const fits = (box) => typed.every((part) => wordsOf(`${textOf(box)} ${box.value}`).some((word) => word.startsWith(part)));
  return boxes.filter(fits).sort((a, b) => isExact(b) - isExact(a));
}

function filter() {
  const [found, isFiltered] = [matches(), Boolean(search.value.trim())];
  search.setCustomValidity(isFiltered ? "Tick this finding with Enter, or clear it." : "");
  for (const box of boxes) {
    box.parentElement.hidden = !found.includes(box);
    box.parentElement.classList.toggle("first", isFiltered && box === found[0]);
  }
  for (const group of groups) {
    group.hidden = !group.querySelector("label:not([hidden])");
    group.open = isFiltered;
  }
  if (isFiltered) form.querySelector("fieldset").scrollTop = 0;
}

function showTicked() {
  const ticked = boxes.filter((box) => box.checked);
  const implied = superclasses.filter(([, members]) => ticked.some((box) => members.includes(box.value)));
  const more = implied.length ? `; and so ${implied.map(([text]) => text).join(", ")}` : "";
  summary.textContent = ticked.length ? `Ticked: ${ticked.map(textOf).join(", ")}${more}.` : "Nothing is ticked.";
}

function tick(box) {
  for (const other of boxes) {
    if (box.checked && other !== box && (standsAlone(box) || standsAlone(other))) other.checked = false;
  }
  search.setCustomValidity("");
  showTicked();
}

// Another page of the record replaces only the pictures, so that the form stays as it is.
async function turnPage(pager) {
  const address = `?${new URLSearchParams(new FormData(pager))}`;
  const page = new DOMParser().parseFromString(await (await fetch(address)).text(), "text/html");
  if (!page.getElementById("trace")) return location.assign(address);
  for (const id of ["trace", "attribution"]) document.getElementById(id)?.replaceWith(page.getElementById(id));
  history.replaceState(null, "", address);
  document.querySelector("#trace select").focus();
}

for (const box of boxes) box.addEventListener("change", () => tick(box));
search.addEventListener("input", filter);
search.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || hasModifier(event) || event.isComposing) return;
  event.preventDefault();
  const [first] = search.value.trim() ? matches() : [];
  if (!first) return;
  first.click();
  search.value = "";
  filter();
});
copy?.addEventListener("click", () => {
  for (const box of boxes) box.checked = JSON.parse(copy.dataset.labels).includes(box.value);
  showTicked();
  search.focus();
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !hasModifier(event)) return;
  event.preventDefault();
  document.getElementById(event.altKey ? "agree" : "next")?.click();
});
document.addEventListener("submit", (event) => {
  if (event.target === form) saved = content();
  if (!event.target.closest("#trace")) return;
  event.preventDefault();
  turnPage(event.target).catch(() => event.target.submit());
});
addEventListener("beforeunload", (event) => content() !== saved && event.preventDefault());
addEventListener("pageshow", showTicked);

for (const element of [finder, summary, copy, document.getElementById("keys")]) element?.removeAttribute("hidden");
showTicked();
if (matchMedia("(min-width: 64rem)").matches) search.focus({ preventScroll: true });
