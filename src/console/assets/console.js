// Every page works without this. It adds copy buttons, and keeps a new key from being lost or seen twice.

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

for (const button of document.querySelectorAll("button")) enableCopy(button);
for (const form of document.forms) if (form.method === "post") sendOnce(form);
const secret = document.getElementById("shown-once");
if (secret) showOnce(secret);
