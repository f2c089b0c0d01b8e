// Every page works without this. It adds copy buttons and results as you type, and follows anchors.

const TYPING_PAUSE_MS = 150;

/** @param {HTMLButtonElement} button */
function enableCopy(button) {
  const source = button.closest("figure")?.querySelector("code");
  if (!source) return;
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      button.textContent = "Copied";
    } catch {
      // There is no clipboard on a page without TLS, except on localhost.
      getSelection()?.selectAllChildren(source);
      button.textContent = "Selected: now copy it";
    }
  });
}

/** An operation's anchor in the overview leads on to its page, and a field's anchor unfolds its parents. */
function followAnchor() {
  const target = document.getElementById(location.hash.slice(1));
  if (target instanceof HTMLAnchorElement) {
    location.replace(target.href);
    return;
  }
  for (let fold = target?.closest("details"); fold; fold = fold.parentElement?.closest("details")) fold.open = true;
  target?.scrollIntoView();
}

/**
 * @param {URL} url A search.
 * @returns {Promise<Node[]>} The results, with links that work from any page.
 */
async function fetchResults(url) {
  const html = await (await fetch(url)).text();
  const results = new DOMParser().parseFromString(html, "text/html").querySelector("main");
  if (!results) throw new Error("the answer is not a page of results");
  for (const link of results.querySelectorAll("a")) link.href = new URL(link.getAttribute("href") ?? "", url).href;
  return [...results.childNodes];
}

/**
 * @param {HTMLInputElement} field
 * @param {HTMLElement} main Shows the results while the field has text, and its own content otherwise.
 */
function searchWhileTyping(field, main) {
  const ownContent = [...main.childNodes];
  const restore = () => main.replaceChildren(...ownContent);
  let timer = 0;
  field.addEventListener("input", () => {
    clearTimeout(timer);
    const query = field.value;
    if (!query.trim()) {
      restore();
      return;
    }
    const url = new URL(field.form?.action ?? "", location.href);
    url.searchParams.set("q", query);
    timer = setTimeout(async () => {
      // After a failure the page stays as it is, and Enter still sends the form.
      const results = await fetchResults(url).catch(() => null);
      if (!results || field.value !== query) return;
      main.replaceChildren(...results);
      scrollTo(0, 0);
    }, TYPING_PAUSE_MS);
  });
  // A link to a part of this same page loads nothing.
  addEventListener("click", ({ target }) => {
    const link = target instanceof Element ? target.closest("a") : null;
    if (link?.pathname === location.pathname && !ownContent[0]?.isConnected) restore();
  });
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target === field) return;
    event.preventDefault();
    field.select();
  });
}

for (const button of document.querySelectorAll("button")) enableCopy(button);
const searchField = document.querySelector("input");
const content = document.querySelector("main");
if (searchField && content) searchWhileTyping(searchField, content);
addEventListener("hashchange", followAnchor);
followAnchor();

const currentLink = document.querySelector("nav [aria-current]");
if (currentLink instanceof HTMLElement) currentLink.closest("nav")?.scrollTo(0, currentLink.offsetTop - innerHeight / 2);
