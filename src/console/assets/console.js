// Every page works without this. It adds copy buttons, filters and live previews, and keeps a new key from being
// lost or seen twice.

/** @param {HTMLButtonElement} button Its `data-copies` is the id of the element to copy. */
function enableCopy(button) {
  const source = document.getElementById(button.dataset.copies ?? "");
  if (!source) return;
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection()?.selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      button.textContent = "Copied";
    } catch {
      // There is no clipboard on a page without TLS, except on localhost.
      button.textContent = "Selected: now copy it";
    }
  });
}

/** @param {HTMLFormElement} form A second click would discard the answer to the first, and a new key with it. */
function sendOnce(form) {
  form.addEventListener("submit", (event) => {
    if (form.ariaBusy) event.preventDefault();
    form.ariaBusy = "true";
    // In case the visitor stops the page from loading.
    setTimeout(() => (form.ariaBusy = null), 10_000);
  });
  addEventListener("pageshow", () => (form.ariaBusy = null));
}

/** @param {HTMLElement} secret Its `data-afterwards` is the page that a reload or a return should show. */
function showOnce(secret) {
  history.replaceState(null, "", secret.dataset.afterwards);
  addEventListener("pagehide", () => secret.remove());
}

/** @param {HTMLButtonElement} button It posts its form for a new `#preview`. Each edit now does so in its place. */
function keepPreviewCurrent(button) {
  const form = button.form;
  const preview = document.getElementById("preview");
  if (!form || !preview) return;
  let timer = 0;
  let latest = new AbortController();
  const update = async () => {
    const { signal } = latest;
    const body = new URLSearchParams([...new FormData(form, button)].map(([name, value]) => [name, String(value)]));
    let fresh = null;
    try {
      const answer = await fetch(form.action, { method: "POST", body, signal });
      fresh = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("preview");
    } catch {
      if (signal.aborted) return;
    }
    button.hidden = fresh !== null;
    if (!fresh) preview.textContent = "This could not be updated.";
    else if (fresh.textContent !== preview.textContent) preview.replaceChildren(...fresh.childNodes);
  };
  button.hidden = true;
  form.addEventListener("input", ({ target }) => {
    if (target instanceof HTMLInputElement && !target.name) return;
    latest.abort();
    latest = new AbortController();
    clearTimeout(timer);
    timer = setTimeout(update, 250);
  });
}

/** @param {Element} picks A box of checkboxes, after its label. One that must scroll gets a filter. */
function addFilter(picks) {
  if (picks.scrollHeight <= picks.clientHeight) return;
  const filter = document.createElement("input");
  Object.assign(filter, { type: "search", placeholder: "Filter", ariaLabel: `Filter: ${picks.ariaLabel}` });
  filter.addEventListener("keydown", (event) => {
    if (event.key === "Enter") event.preventDefault();
  });
  filter.addEventListener("input", () => {
    const wanted = filter.value.trim().toLowerCase();
    for (const label of picks.querySelectorAll("label")) label.hidden = !label.textContent?.toLowerCase().includes(wanted);
    for (const group of picks.querySelectorAll("fieldset")) group.hidden = !group.querySelector("label:not([hidden])");
  });
  picks.previousElementSibling?.append(filter);
}

for (const picks of document.querySelectorAll(".picks")) addFilter(picks);
const updateButton = document.getElementById("update-preview");
if (updateButton instanceof HTMLButtonElement) keepPreviewCurrent(updateButton);
for (const button of document.querySelectorAll("button")) enableCopy(button);
for (const form of document.forms) if (form.method === "post") sendOnce(form);
const secret = document.getElementById("shown-once");
if (secret) showOnce(secret);
