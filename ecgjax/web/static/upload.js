// Drag and drop, and sending without leaving the page, so that the files stay chosen when the
// server asks for a sampling rate or units.

const form = document.getElementById("upload");
const [chooser, zone] = [form.elements.file, form.querySelector(".drop")];
const [error, working] = [document.getElementById("error"), document.getElementById("working")];
let isSent = false;

function listChosen() {
  const names = [...chooser.files].map((file) => file.name);
  document.getElementById("chosen").textContent = names.length > 1 ? names.join(", ") : "";
  error.hidden = true;
}

// A header and its signal file may be dropped one after the other.
function withPartners(dropped) {
  const stem = (file) => file.name.replace(/\.[^.]*$/, "");
  const isPartner = (old) =>
    dropped.every((file) => stem(file) === stem(old) && file.name !== old.name) &&
    [old, ...dropped].some((file) => /\.hea$/i.test(file.name));
  const all = new DataTransfer();
  for (const file of [...[...chooser.files].filter(isPartner), ...dropped]) all.items.add(file);
  return all.files;
}

function refuse(message, fields = []) {
  error.textContent = message;
  error.hidden = false;
  for (const name of fields) form.elements[name].setAttribute("aria-invalid", "true");
  if (fields.length) {
    form.querySelector("details").open = true;
    form.elements[fields[0]].focus();
  }
}

async function send() {
  const limitMb = Number(form.dataset.limitMb);
  if ([...chooser.files].reduce((sum, file) => sum + file.size, 0) > limitMb * 2 ** 20) {
    return refuse(`the upload is too large: this server's limit is ${limitMb} MB; cut it up`);
  }
  const headers = { Accept: "application/json" };
  const response = await fetch(form.action, { method: "POST", body: new FormData(form), headers });
  isSent = response.ok;
  if (isSent) return location.assign(response.url);
  if (response.status === 401) return location.reload();
  const unexplained = { error: `the server answered ${response.status} ${response.statusText}` };
  const body = await response.json().catch(() => unexplained);
  refuse(body.error, body.fields);
}

// What is filled in overrides the file, so it stays in sight even while the fields are folded away.
function showGiven() {
  const given = [...form.querySelectorAll("details [name]")].filter((field) => field.value);
  const text = given.map((field) => `${field.name} ${field.value}`).join(", ");
  Object.assign(document.getElementById("given"), { textContent: `Sent with the file: ${text}.`, hidden: !text });
}

// Back must not bring the values of the last file along to the next.
addEventListener("pageshow", () => {
  if (isSent) form.reset();
  isSent = false;
  showGiven();
});
form.addEventListener("input", showGiven);
chooser.addEventListener("change", listChosen);
document.addEventListener("dragleave", () => zone.classList.remove("over"));
document.addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  zone.classList.add("over");
});
document.addEventListener("drop", (event) => {
  zone.classList.remove("over");
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  chooser.files = withPartners([...event.dataTransfer.files]);
  listChosen();
});
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (working.textContent) return;
  for (const field of form.elements) field.removeAttribute("aria-invalid");
  error.hidden = true;
  working.textContent = "Uploading…";
  await send().catch(() => refuse("the file could not be read, or the server not be reached"));
  working.textContent = "";
});
