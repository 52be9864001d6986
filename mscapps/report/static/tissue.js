// The tissue viewer. A layer is a division, which gives each spot a category, or a measure of a number.

import {
  button,
  clamp,
  colourBar,
  counted,
  labelled,
  make,
  markUnsaved,
  menu,
  pixelOf,
  Raster,
  rounded,
  roundLength,
  slider,
  startViewers,
  swatch,
} from "./common.js";
import { Labelling, typedLabel } from "./labelling.js";
import { nearestSpot, paintSpots, spotsInside } from "./spots.js";
import { drawTag, Stage } from "./stage.js";

const N_IN_TOOLTIP = 3;
const N_GENES_LISTED = 8;
// This keeps a quarter of a pixel's opacity, on the little-endian machines that browsers run on.
const FADED = 0x40ffffff;

function valueOfByte(measure, byte) {
  return measure.low + (byte / 255) ** measure.power * (measure.top - measure.low);
}

function shadeOfByte(measure, byte) {
  return (valueOfByte(measure, byte) - measure.from) / (measure.to - measure.from);
}

class TissueViewer {
  constructor(root, data) {
    this.data = data;
    data.names = JSON.parse(new TextDecoder().decode(data.names));
    this.pools = new Int32Array(data.x.length);
    for (let spot = 1; spot < data.x.length; spot++)
      this.pools[spot] = this.pools[spot - 1] + data.startsPool[spot];
    for (const division of data.divisions) division.renamed = [];
    this.levels = data.divisions.filter((division) => division.group === "Regions");
    this.regions = this.levels.find((level) => level.isChosen);
    this.genes = data.measures.filter((measure) => measure.group === "Genes");
    this.layers = [...data.divisions, ...data.measures];

    const redraw = () => this.stage.redraw();
    this.stage = new Stage("The tissue", this);
    this.labelling = new Labelling(data, this.levels, () => this.section, redraw);
    this.legend = make("div.legend");
    this.details = make("div.details");
    this.layerMenu = this.makeLayerMenu();
    this.opacity = slider(100, data.sections.some((section) => section.image) ? 70 : 100, redraw);
    this.spotSize = slider(100, 50, redraw);
    const sections = menu(
      data.sections.map((section) => section.name),
      () => this.openSection(data.sections[sections.value]),
    );
    root.append(
      make(
        "div.controls",
        {},
        labelled("Colour by", this.layerMenu),
        data.sections.length > 1 && labelled("Section", sections),
        labelled("Opacity", this.opacity),
        labelled("Spot size", this.spotSize),
      ),
      make(
        "div.beside",
        {},
        make("div", {}, this.stage.element, this.labelling.element),
        make("div.side", {}, this.legend, this.details),
      ),
    );
    this.openSection(data.sections[0]);
    this.showLayer(this.regions ?? this.layers[0]);
  }

  makeLayerMenu() {
    const select = menu([], () => this.showLayer(this.layers[select.value]));
    for (const label of new Set(this.layers.map((layer) => layer.group))) {
      const options = this.layers.flatMap((layer, place) =>
        layer.group === label ? new Option(layer.title, place) : [],
      );
      select.append(make("optgroup", { label }, ...options));
    }
    return select;
  }

  openSection(section) {
    this.section = section;
    this.stage.open(section.size, 4 * section.diameter);
  }

  showLayer(layer) {
    this.layer = layer;
    this.layerMenu.value = this.layers.indexOf(layer);
    if (this.levels.includes(layer)) this.regions = layer;
    if (layer.codes) return this.showCategory(-1);
    const ends = [layer.from, layer.to].map((value) => rounded(value, 2));
    this.legend.replaceChildren(
      make("h3", {}, layer.title),
      colourBar(this.data.ramp, ends),
      make("p.aside", {}, layer.unit),
    );
    // A gene keeps the list from which it was chosen.
    if (layer.group !== "Genes")
      this.details.replaceChildren(...layer.genes.flatMap(([title, genes]) => this.geneList(title, genes)));
    this.stage.redraw();
  }

  nameOf(division, code) {
    return division.renamed[code] || division.names[code];
  }

  /** Pick out one category of the division that is shown, or none with -1. */
  showCategory(chosen) {
    const division = this.layer;
    this.chosen = chosen;
    const entries = division.names.map((_, code) => {
      const entry = button(this.nameOf(division, code), () => {
        this.showCategory(code === chosen ? -1 : code);
        this.legend.querySelectorAll("button")[code].focus();
      });
      entry.prepend(swatch(division.colours[code]));
      entry.ariaPressed = code === chosen;
      return entry;
    });
    this.legend.replaceChildren(make("h3", {}, division.title), make("div.chips", {}, ...entries));
    this.details.replaceChildren(
      ...(chosen < 0
        ? [make("p.aside", {}, "Choose one, here or on the map, to see its genes.")]
        : this.categoryDetails(division, chosen)),
    );
    this.stage.redraw();
  }

  categoryDetails(division, code) {
    const name = make("input", { type: "text", value: this.nameOf(division, code) });
    name.onchange = () => {
      const typed = typedLabel(name);
      if (typed === null) return;
      division.renamed[code] = typed;
      this.legend.querySelectorAll("button")[code].lastChild.data = this.nameOf(division, code);
      this.labelling.refresh();
      markUnsaved();
    };
    const genes = division.markers
      ? this.geneList("Marker genes", division.markers[code])
      : this.geneList("Highest here, of the genes on this page", this.raisedGenes(division, code));
    const size = make("p", {}, `${this.nameOf(division, code)}: ${counted(division.sizes[code], "spot")}`);
    return [size, ...(this.levels.includes(division) ? [labelled("Rename", name)] : []), ...genes];
  }

  /** Rank the genes by how many standard deviations their mean in a category lies above the overall mean. */
  raisedGenes(division, code) {
    const step = Math.ceil(division.codes.length / 50000);
    const scored = this.genes.map((gene) => {
      let [n, sum, squares, nInside, sumInside] = [0, 0, 0, 0, 0];
      for (let spot = 0; spot < division.codes.length; spot += step) {
        const byte = gene.bytes[this.pools[spot]];
        n++;
        sum += byte;
        squares += byte * byte;
        if (division.codes[spot] !== code) continue;
        nInside++;
        sumInside += byte;
      }
      return { gene, score: (sumInside / nInside - sum / n) / Math.sqrt(squares / n - (sum / n) ** 2) };
    });
    const raised = scored.filter(({ score }) => score > 0).sort((a, b) => b.score - a.score);
    return raised.slice(0, N_GENES_LISTED).map(({ gene }) => gene.title);
  }

  geneList(title, names) {
    const entries = names.map((name) => {
      const gene = this.genes.find((one) => one.title === name);
      return gene ? button(name, () => this.showLayer(gene)) : make("span", {}, name);
    });
    return [make("h3", {}, title), make("div.chips.genes", {}, ...(names.length ? entries : ["None"]))];
  }

  get radius() {
    return (this.section.diameter / 2) * 3 ** (this.spotSize.value / 50 - 1);
  }

  colourOfSpot() {
    const { layer, pools, chosen } = this;
    if (layer.codes) {
      const colours = Uint32Array.from(layer.colours, (hex, code) =>
        chosen < 0 || code === chosen ? pixelOf(hex) : pixelOf(hex) & FADED,
      );
      return (spot) => colours[layer.codes[spot]];
    }
    const ramp = this.data.ramp.map(pixelOf);
    const colours = new Uint32Array(256).map(
      (_, byte) => ramp[Math.round(clamp(shadeOfByte(layer, byte), 0, 1) * (ramp.length - 1))],
    );
    return (spot) => colours[layer.bytes[pools[spot]]];
  }

  draw(context) {
    const { stage, section } = this;
    stage.canvas.style.cursor = this.labelling.tool ? "crosshair" : "";
    if (section.image) {
      const [left, top, width, height] = section.imageBox.map((value) => value * stage.scale);
      context.drawImage(section.image, left + stage.offset[0], top + stage.offset[1], width, height);
    }
    context.globalAlpha = this.opacity.value / 100;
    this.drawSpots(context, [[this.radius, this.colourOfSpot()]]);
    context.globalAlpha = 1;
    if (this.labelling.strokes.length) this.drawLabels(context);
    if (this.outline) this.drawOutline(context);
    if (section.microns) this.drawScaleBar(context);
  }

  /** Paint coats of discs, each a radius and a function that gives a spot's colour. */
  drawSpots(context, coats) {
    const { stage, section } = this;
    // Few spots are large enough to show jagged edges, which a finer raster smooths.
    const density = section.stop - section.start < 50000 ? 2 : stage.density;
    const [width, height] = [stage.width * density, stage.height * density].map(Math.round);
    if (this.raster?.image.width !== width || this.raster.image.height !== height)
      this.raster = new Raster(width, height);
    this.raster.pixels.fill(0);
    const offset = stage.offset.map((value) => value * density);
    for (const [radius, colourOf] of coats)
      paintSpots(this.raster, this.data, section, stage.scale * density, offset, radius, colourOf);
    context.drawImage(this.raster.show(), 0, 0, stage.width, stage.height);
  }

  /** Labelled spots have a black rim, which tells them from a region of a similar colour. */
  drawLabels(context) {
    const { codes, names } = this.labelling;
    const colours = names.map((_, code) => code && pixelOf(this.labelling.colour(code)));
    const black = pixelOf("#000000");
    this.drawSpots(context, [
      [0.8 * this.radius + 1.5 / this.stage.scale, (spot) => codes[spot] && black],
      [0.8 * this.radius, (spot) => colours[codes[spot]]],
    ]);
  }

  drawOutline(context) {
    const { scale, offset } = this.stage;
    context.beginPath();
    for (const [x, y] of this.outline) context.lineTo(x * scale + offset[0], y * scale + offset[1]);
    context.closePath();
    for (const [strokeStyle, lineWidth] of [
      ["white", 4],
      ["black", 2],
    ])
      Object.assign(context, { strokeStyle, lineWidth }).stroke();
  }

  drawScaleBar(context) {
    const { width, height, scale } = this.stage;
    const micronsPerPixel = this.section.microns / scale;
    const microns = roundLength(0.25 * width * micronsPerPixel);
    drawTag(
      context,
      microns >= 1000 ? `${rounded(microns / 1000)} mm` : `${rounded(microns)} µm`,
      10,
      height - 37,
    );
    context.fillStyle = "white";
    context.fillRect(9, height - 16, microns / micronsPerPixel + 2, 6);
    context.fillStyle = "black";
    context.fillRect(10, height - 15, microns / micronsPerPixel, 4);
  }

  spotAt(point) {
    const reach = Math.max(1.2 * this.radius, 6 / this.stage.scale);
    return nearestSpot(this.data, this.section, this.stage.inScene(point), reach);
  }

  describe(point) {
    const spot = this.spotAt(point);
    if (spot < 0) return [];
    const byte = (measure) => measure.bytes[this.pools[spot]];
    const highest = (group) =>
      this.data.measures
        .filter((measure) => measure.group === group && shadeOfByte(measure, byte(measure)) > 0)
        .sort((a, b) => valueOfByte(b, byte(b)) - valueOfByte(a, byte(a)))
        .slice(0, N_IN_TOOLTIP);
    const measures = new Set([
      ...(this.layer.bytes ? [this.layer] : []),
      ...highest("Programmes"),
      ...highest("Cell types"),
    ]);
    const divisions = this.data.divisions.filter((one) => one === this.regions || !this.levels.includes(one));
    const label = this.labelling.names[this.labelling.codes[spot]];
    const valueText = (measure) =>
      `${measure.isClipped && byte(measure) === 255 ? "≥ " : ""}${rounded(valueOfByte(measure, byte(measure)), measure.power === 1 ? 3 : 2)}${measure.suffix}`;
    return [
      this.data.names[spot],
      label && `Label: ${label}`,
      ...divisions.map((division) => this.nameOf(division, division.codes[spot])),
      ...[...measures].map((measure) => `${measure.title}: ${valueText(measure)}`),
    ].filter(Boolean);
  }

  click(point) {
    if (!this.layer.codes) return;
    const code = this.layer.codes[this.spotAt(point)];
    this.showCategory(code < this.layer.names.length && code !== this.chosen ? code : -1);
  }

  grab(point) {
    if (!this.labelling.tool) return null;
    this.outline = [this.stage.inScene(point)];
    return {
      move: (next) => {
        this.outline.push(this.stage.inScene(next));
        this.stage.redraw();
      },
      end: () => {
        this.labelling.stroke(spotsInside(this.data, this.section, this.outline));
        this.outline = null;
      },
    };
  }
}

startViewers("tissue", async (root, data) => {
  for (const section of data.sections.filter((one) => one.image)) {
    section.image = make("img", { src: section.image });
    await section.image.decode();
  }
  return new TissueViewer(root, data);
});
