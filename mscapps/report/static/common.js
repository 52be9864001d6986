// What the viewers share: unpacking their data, building controls, and downloads.

const ARRAY_TYPES = {
  uint8: Uint8Array,
  int8: Int8Array,
  uint16: Uint16Array,
  int32: Int32Array,
  float32: Float32Array,
};

async function unpacked(value) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return Promise.all(value.map(unpacked));
  if (value.deflated === undefined) {
    const entries = Object.entries(value).map(async ([name, entry]) => [name, await unpacked(entry)]);
    return Object.fromEntries(await Promise.all(entries));
  }
  const text = atob(value.deflated);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new ARRAY_TYPES[value.dtype](await new Response(stream).arrayBuffer());
}

/** Call `build` with the element and the data of each viewer of this kind. */
export async function startViewers(kind, build) {
  for (const root of document.querySelectorAll(`[data-viewer="${kind}"]`)) {
    const data = await unpacked(JSON.parse(root.querySelector("script").textContent));
    await build(root, data);
    root.append(...data.remarks.map((remark) => make("p.aside", {}, remark)));
    root.querySelector(".unstarted").remove();
    root.classList.add("started");
  }
}

/** Make an element such as "p.aside". Children that are strings stay text, whatever they hold. */
export function make(selector, properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = Object.assign(document.createElement(tag), properties);
  if (classes.length) element.classList.add(...classes);
  element.append(...children.filter(Boolean));
  return element;
}

export function button(text, onclick, ariaLabel = null) {
  return make("button", { type: "button", onclick, ariaLabel }, text);
}

export function labelled(text, control) {
  control.ariaLabel = text;
  return make("label", {}, text, control);
}

export function slider(max, value, oninput) {
  return make("input", { type: "range", min: 0, max, value, oninput });
}

export function menu(names, onchange) {
  return make("select", { onchange }, ...names.map((name, place) => new Option(name, place)));
}

export function swatch(colour) {
  return make("span.swatch", { style: `background: ${colour}` });
}

/** Draw a scale of CSS `colours`, with `labels` spread evenly below it. */
export function colourBar(colours, labels) {
  const bar = make("div", { style: `background: linear-gradient(to right, ${colours.join()})` });
  return make("div.colour-bar", {}, bar, make("p", {}, ...labels.map((label) => make("span", {}, label))));
}

/** Convert "#rrggbb" to an opaque pixel of a Uint32Array over ImageData. */
export function pixelOf(hex) {
  const bytes = [1, 3, 5].map((start) => Number.parseInt(hex.slice(start, start + 2), 16));
  return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
}

/** A canvas whose `pixels` are written one by one, and then shown. */
export class Raster {
  constructor(width, height) {
    this.canvas = make("canvas", { width, height });
    this.image = new ImageData(width, height);
    this.pixels = new Uint32Array(this.image.data.buffer);
  }

  show() {
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    return this.canvas;
  }
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

export function rounded(value, digits = 3) {
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** Return the largest of 1, 2 or 5 times a power of ten that is at most `longest`. */
export function roundLength(longest) {
  const decade = 10 ** Math.floor(Math.log10(longest));
  return decade * ([5, 2].find((step) => step * decade <= longest) ?? 1);
}

function warnBeforeLeaving(event) {
  event.preventDefault();
}

/** Have the browser ask before it closes the page, until the next download. */
export function markUnsaved() {
  window.addEventListener("beforeunload", warnBeforeLeaving);
}

/** Save rows as CSV or TSV. As in the package's own tables, text that looks like a formula gets a quote. */
export function downloadTable(name, rows) {
  const cell = (value) => {
    const text = typeof value === "string" ? value.replace(/^(?=\s*[=+@-])/, "'") : String(value);
    return /[",;|\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const lines = rows.map((row) => row.map(cell).join(name.endsWith(".tsv") ? "\t" : ","));
  // Excel needs the byte order mark to read UTF-8.
  const href = URL.createObjectURL(new Blob([`\ufeff${lines.join("\n")}\n`], { type: "text/plain" }));
  make("a", { href, download: name }).click();
  window.removeEventListener("beforeunload", warnBeforeLeaving);
}
