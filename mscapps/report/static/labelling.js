// The labels that a reader gives to spots, by lasso or by renaming regions, and their download.

import { button, counted, downloadTable, labelled, make, markUnsaved, swatch } from "./common.js";

// `--labels` reads these as no label.
const MISSING_LABELS = ["NA", "N/A", "#N/A", "NaN", "nan", "<NA>"];

/** Return the label typed in a field, or null, with the reason shown there, if it could not be read back. */
export function typedLabel(field) {
  const name = field.value.trim().replace(/\s+/g, " ");
  const isMissing = MISSING_LABELS.includes(name);
  field.setCustomValidity(isMissing ? `“${name}” would be read as no label. Choose another name.` : "");
  return field.reportValidity() ? name : null;
}

export class Labelling {
  /** `divisions` are those that can be renamed, from coarse to fine. `changed` is called after each change. */
  constructor(data, divisions, currentSection, changed) {
    Object.assign(this, { data, divisions, currentSection, changed });
    // Code 0 is no label.
    this.codes = new Uint16Array(data.x.length);
    this.names = [null];
    this.strokes = [];
    this.field = make("input", { type: "text", value: "Label 1" });
    this.lasso = button("Lasso", () => this.choose(this.lasso));
    this.eraser = button("Erase", () => this.choose(this.eraser));
    this.undoButton = button("Undo", () => this.undo());
    this.downloadButton = button("Download labels", () => this.download());
    this.list = make("div.chips");
    this.status = make("p.aside", { role: "status" });
    const controls = [
      labelled("Label", this.field),
      this.lasso,
      this.eraser,
      this.undoButton,
      this.downloadButton,
    ];
    this.element = make("div.labelling", {}, make("div.controls", {}, ...controls), this.list, this.status);
    this.refresh();
  }

  colour(code) {
    return this.data.labelColours[(code - 1) % this.data.labelColours.length];
  }

  choose(tool) {
    this.tool = this.tool === tool ? null : tool;
    this.refresh();
    this.changed();
  }

  /** Apply the chosen tool to these spots. */
  stroke(spots) {
    const name = this.tool === this.eraser ? null : typedLabel(this.field);
    if (this.tool === this.lasso && !name) {
      this.status.textContent = "Type a name for the label, and draw again.";
    } else if (spots.length) {
      if (!this.names.includes(name)) this.names.push(name);
      this.strokes.push({ spots, before: spots.map((spot) => this.codes[spot]) });
      const code = this.names.indexOf(name);
      for (const spot of spots) this.codes[spot] = code;
      markUnsaved();
      this.refresh();
    }
    this.changed();
  }

  undo() {
    const { spots, before } = this.strokes.pop();
    spots.forEach((spot, place) => {
      this.codes[spot] = before[place];
    });
    this.refresh();
    this.changed();
  }

  /** A stroke outranks a renamed region, and a finer region a coarser one. */
  labelOf(spot) {
    const renamed = (division) => division.renamed[division.codes[spot]];
    if (this.codes[spot]) return this.names[this.codes[spot]];
    for (let level = this.divisions.length - 1; level >= 0; level--) {
      if (renamed(this.divisions[level])) return renamed(this.divisions[level]);
    }
    return null;
  }

  refresh() {
    const sizes = this.names.map(() => 0);
    let total = 0;
    this.codes.forEach((code, spot) => {
      sizes[code]++;
      if (this.labelOf(spot)) total++;
    });
    const drawn = this.codes.length - sizes[0];
    const chip = (name, code) => {
      const reuse = button(`${name} (${sizes[code].toLocaleString("en")})`, () => {
        this.field.value = name;
      });
      reuse.prepend(swatch(this.colour(code)));
      return reuse;
    };
    this.list.replaceChildren(
      ...this.names.flatMap((name, code) => (code && sizes[code] ? chip(name, code) : [])),
    );
    for (const tool of [this.lasso, this.eraser]) tool.ariaPressed = tool === this.tool;
    this.undoButton.disabled = !this.strokes.length;
    this.downloadButton.disabled = !total;
    const use = this.data.namesRepeat
      ? "Sections share spots' names, so a download holds only the section shown: use --labels SECTION=labels.csv."
      : "Download them, and run the command again with --labels labels.csv.";
    this.status.textContent = total
      ? `Labelled: ${counted(drawn, "spot")} by lasso, and ${counted(total - drawn, "spot")} in renamed regions. ${use}`
      : "To guide the next run, type a label, press Lasso and draw around some spots, or rename a region.";
  }

  download() {
    const { start, stop } = this.data.namesRepeat
      ? this.currentSection()
      : { start: 0, stop: this.codes.length };
    const rows = [["Barcode", "label"]];
    for (let spot = start; spot < stop; spot++) {
      if (this.labelOf(spot)) rows.push([this.data.names[spot], this.labelOf(spot)]);
    }
    downloadTable("labels.csv", rows);
  }
}
