// Saving any plot as it is shown, as SVG or as PNG.

const SAVED_STYLES = "fill stroke stroke-width opacity paint-order font-family font-size font-style".split(" ");
const PNG_SCALE = 3;

/** The page's style is written into each element, so that the file stands alone. */
function standalone(svg) {
  const copy = svg.cloneNode(true);
  const copies = copy.querySelectorAll("*");
  svg.querySelectorAll("*").forEach((element, index) => {
    const style = getComputedStyle(element);
    for (const name of SAVED_STYLES) copies[index].setAttribute(name, style.getPropertyValue(name));
  });
  const { width, height } = svg.viewBox.baseVal;
  const ground = document.createElementNS(svg.namespaceURI, "rect");
  for (const element of [copy, ground]) Object.entries({ width, height }).forEach((pair) => element.setAttribute(...pair));
  ground.setAttribute("fill", "white");
  copy.prepend(ground);
  return new XMLSerializer().serializeToString(copy);
}

async function asPng(text) {
  const image = Object.assign(new Image(), { src: `data:image/svg+xml,${encodeURIComponent(text)}` });
  await image.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width: PNG_SCALE * image.width, height: PNG_SCALE * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise((done) => canvas.toBlob(done));
}

async function savePlot(svg, format) {
  const text = standalone(svg);
  const content = format === "png" ? await asPng(text) : new Blob([text], { type: "image/svg+xml" });
  const words = [document.querySelector("h1"), svg.closest("section")?.querySelector("h2")].map((heading) => heading?.textContent);
  const name = [...words, svg.getAttribute("aria-label")].filter(Boolean).join(".").replace(/[^\p{L}\p{N}.+-]+/gu, "_");
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download: `${name}.${format}` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

for (const svg of document.querySelectorAll("figure > svg")) {
  const tools = svg.parentNode.querySelector(".tools") ?? Object.assign(document.createElement("div"), { className: "tools" });
  svg.before(tools);
  for (const format of ["svg", "png"]) {
    const button = Object.assign(document.createElement("button"), { textContent: `Save ${format.toUpperCase()}` });
    button.onclick = () => savePlot(svg, format);
    tools.append(" ", button);
  }
}
