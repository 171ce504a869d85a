// Optional enhancements for the console and the client's page. Every page works without them.

for (const button of document.querySelectorAll("[data-copy]")) {
  const source = document.getElementById(button.dataset.copy);
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(source);
    // The Clipboard API exists only on HTTPS and on localhost. `execCommand` is the fallback.
    const copied = await navigator.clipboard?.writeText(source.textContent).then(
      () => true,
      () => false,
    );
    button.textContent = copied || document.execCommand("copy") ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

// A page that shows a new secret is the response to a POST. Replace its history entry, so that
// reloading the page sends a GET and does not create another secret.
const secretCard = document.querySelector("[data-reload-as]");
if (secretCard) history.replaceState(null, "", secretCard.dataset.reloadAs);

// Ignore a second submit within three seconds. A double click would spend a second use of the
// grant's URL, and the browser would discard the first response.
for (const form of document.querySelectorAll("form[method=post]")) {
  let sentAt = -Infinity;
  form.addEventListener("submit", (event) => {
    if (event.timeStamp - sentAt < 3000) event.preventDefault();
    else sentAt = event.timeStamp;
  });
}
