// Conveniences. Every page works without them.

// The sign-in form tells the console which time zone the browser is in.
for (const input of document.querySelectorAll("input[type=hidden][name=zone]")) {
  input.value ||= Intl.DateTimeFormat().resolvedOptions().timeZone;
}

// On a phone tabs and filters scroll sideways.
for (const link of document.querySelectorAll("nav [aria-current]")) {
  const row = link.parentElement;
  row.scrollLeft = link.offsetLeft - (row.clientWidth - link.clientWidth) / 2;
}

document.addEventListener("keydown", (event) => {
  const find = document.getElementById("find");
  if (find && event.key === "/" && !event.target.closest("input, textarea, select")) {
    event.preventDefault();
    find.focus();
  }
});
