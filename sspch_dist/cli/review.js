const button = document.querySelector("button");
const marked = () => [...document.querySelectorAll("input:checked")];
let isSaved = true;

document.addEventListener("change", () => {
  isSaved = false;
  document.querySelector("output").textContent = `${marked().length} marked`;
});

window.addEventListener("beforeunload", (event) => {
  if (!isSaved) event.preventDefault();
});

button.addEventListener("click", () => {
  const rows = marked().map((mark) => `${mark.closest("li").dataset.row},${mark.value}`);
  // Without the byte order mark, Excel reads UTF-8 as the local code page.
  const table = new Blob(["\ufeff", [button.dataset.known, ...rows, ""].join("\n")], { type: "text/csv" });
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "reviewed.csv" });
  link.click();
  isSaved = true;
});
