// Swaps in a fresh copy of the page each second. The server has escaped everything in it.
async function refresh() {
  try {
    const response = await fetch(location.pathname, { signal: AbortSignal.timeout(3000) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    document.querySelector("main").replaceWith(page.querySelector("main"));
    document.body.classList.remove("stale");
    document.body.dataset.refreshed = new Date().toISOString();
  } catch {
    document.body.classList.add("stale");
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
