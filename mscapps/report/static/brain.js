// The cards on which a reader judges and names each component of a brain fit.

import { Bars, Slices, Surfaces } from "./anatomy.js";
import { lineChart } from "./chart.js";
import {
  button,
  colourBar,
  downloadTable,
  labelled,
  make,
  markUnsaved,
  menu,
  pixelOf,
  rounded,
  slider,
  startViewers,
  swatch,
} from "./common.js";

function verdictWord(isArtefact) {
  return isArtefact ? "Artefact" : "Network";
}

class Cards {
  constructor(root, data) {
    this.data = data;
    for (const component of data.components) component.wasArtefact = component.artefact;
    this.slices = data.volume && new Slices(data.volume, data.peaks);
    const others = [data.surface && new Surfaces(data.surface), data.bars && new Bars(data.bars, data.peaks)];
    this.views = [...others, this.slices].filter(Boolean);
    this.tabs = data.components.map((_, number) => button("", () => this.show(number)));
    this.title = make("h3.card-title", { ariaLive: "polite" });
    this.name = make("input", { type: "text", oninput: () => this.rename() });
    this.verdict = make("input", { type: "checkbox", onchange: () => this.overrule() });
    this.threshold = slider(95, 100 * data.threshold, () => this.showMap());
    this.run = menu(
      data.runs.map((run) => run.name),
      () => this.showCourse(),
    );
    [this.reason, this.scale, this.course, this.evidence] = ["p.reason", "div", "div", "div.evidence"].map(
      (selector) => make(selector),
    );
    const card = make(
      "div.card",
      { tabIndex: 0, role: "group", ariaLabel: "The component's card" },
      this.title,
      make(
        "div.controls",
        {},
        button("←", () => this.show(this.number - 1), "Previous"),
        button("→", () => this.show(this.number + 1), "Next"),
        labelled("Name", this.name),
        labelled("Artefact", this.verdict),
      ),
      this.reason,
      make(
        "div.beside",
        {},
        make(
          "div",
          {},
          ...this.views.map((view) => view.element),
          make(
            "div.controls",
            {},
            labelled("Threshold", this.threshold),
            this.scale,
            data.runs.length > 1 && labelled("Run", this.run),
          ),
          this.course,
        ),
        this.evidence,
      ),
    );
    const use = make(
      "span.aside",
      {},
      "Then repeat the command with --artefacts artefacts.tsv, and a new --out.",
    );
    root.append(
      make("div.chips.tabs", {}, ...this.tabs),
      card,
      make(
        "div.controls",
        {},
        button("Download verdicts", () => this.download()),
        use,
      ),
    );
    document.addEventListener("keydown", (event) => this.key(event, root, card));
    const firstNetwork = data.components.findIndex((component) => !component.artefact);
    this.show(Math.max(firstNetwork, 0));
  }

  get component() {
    return this.data.components[this.number];
  }

  /** Keys work while the cards have the focus, or while they are in view and nothing else has it. */
  key(event, root, card) {
    const { top, bottom } = root.getBoundingClientRect();
    const isMeant =
      root.contains(event.target) || (event.target === document.body && top < innerHeight && bottom > 0);
    if (event.target === this.name && ["Enter", "Escape"].includes(event.key))
      return card.focus({ preventScroll: true });
    const isTaken =
      event.target.matches("select, input:not([type=checkbox])") ||
      event.ctrlKey ||
      event.metaKey ||
      event.altKey;
    const action = {
      arrowleft: () => this.show(this.number - 1),
      arrowright: () => this.show(this.number + 1),
      a: () => this.verdict.click(),
      n: () => {
        this.name.focus();
        this.name.select();
      },
    }[event.key.toLowerCase()];
    if (!action || !isMeant || isTaken) return;
    event.preventDefault();
    action();
  }

  show(number) {
    this.number = (number + this.tabs.length) % this.tabs.length;
    this.name.value = this.component.name;
    this.verdict.checked = this.component.artefact;
    this.showVerdicts();
    this.showMap();
    this.showCourse();
    this.showEvidence();
  }

  rename() {
    this.component.name = this.name.value.trim().replace(/\s+/g, " ");
    markUnsaved();
    this.showVerdicts();
  }

  overrule() {
    this.component.artefact = this.verdict.checked;
    markUnsaved();
    this.showVerdicts();
  }

  showVerdicts() {
    this.data.components.forEach(({ name, artefact }, number) => {
      const own = name === `network ${number}` ? "" : name;
      const title = `${verdictWord(artefact)} ${number}${own && `: ${own}`}`;
      Object.assign(this.tabs[number], {
        textContent: `${number} ${own}`.trim(),
        title,
        ariaLabel: title,
        ariaPressed: number === this.number,
      });
      this.tabs[number].classList.toggle("artefact", artefact);
    });
    const { artefact, wasArtefact, reason } = this.component;
    this.title.textContent = this.tabs[this.number].title;
    this.reason.textContent =
      artefact === wasArtefact
        ? `Reason: ${reason}.`
        : `You changed this verdict. The reason for the first was: ${reason}.`;
  }

  showMap() {
    const { ramp, peaks } = this.data;
    const share = this.threshold.value / 100;
    const isShown = (place) => Math.abs(place - 127) > 127 * share;
    const colours = ramp.map((hex, place) => (isShown(place) ? pixelOf(hex) : 0));
    for (const view of this.views) view.show(this.number, colours);
    const peak = peaks[this.number];
    const labels = [rounded(-peak, 2), `hidden within ±${rounded(share * peak, 2)}`, rounded(peak, 2)];
    this.scale.replaceChildren(
      colourBar(
        ramp.map((hex, place) => (isShown(place) ? hex : "#aaa")),
        labels,
      ),
    );
  }

  showCourse() {
    const { start, step, unit, levels, censored, motion, motionInMm, events } =
      this.data.runs[this.run.value];
    const { conditions } = this.data;
    const values = Array.from(censored, (isGap, volume) =>
      isGap ? Number.NaN : levels[this.number * censored.length + volume],
    );
    const spans = events.map(([onset, duration, condition]) => [
      onset,
      duration,
      conditions[condition].colour,
    ]);
    const title = `Time course${censored.includes(1) ? ", with gaps where volumes were censored" : ""}`;
    const charts = [
      lineChart(title, { values, start, step, range: [-127, 127], spans, unit: !motion && unit }),
    ];
    if (motion) {
      const most = motion.reduce((a, b) => Math.max(a, b));
      const name = motionInMm
        ? `Framewise displacement, from 0 to ${rounded(most, 2)} mm`
        : "Change in the confounds";
      charts.push(lineChart(name, { values: motion, start, step, range: [0, most], unit }));
      charts[1].classList.add("motion");
    }
    const used = conditions.filter((_, condition) => events.some((event) => event[2] === condition));
    const legend = used.map(({ name, colour }) => make("span", {}, swatch(`${colour}59`), name));
    this.course.replaceChildren(...charts, make("div.chips", {}, ...legend));
  }

  showEvidence() {
    const { highestFrequency, boldLimit } = this.data;
    const { power, facts, clusters } = this.component;
    const spectrum = lineChart("Spectrum", {
      values: power,
      start: 0,
      step: highestFrequency / (power.length - 1),
      range: [0, Math.max(...power)],
      spans: boldLimit ? [[boldLimit, highestFrequency, "#aab4be"]] : [],
      unit: boldLimit ? "Hz; grey is too fast for BOLD" : "Cycles per volume",
    });
    this.evidence.replaceChildren(
      spectrum,
      make("p.facts", {}, ...facts.map((fact) => make("span", {}, fact))),
    );
    if (!clusters) return;
    const entries = clusters.map(({ place, size, label }) => {
      const text = `${place.map(Math.round).join(", ")} · ${rounded(size / 1000)} cm³${label && ` · ${label}`}`;
      return button(text, () => this.slices.goTo(place));
    });
    this.evidence.append(
      make("h3", {}, "Clusters, by their peaks"),
      make("div.chips.clusters", {}, ...(entries.length ? entries : ["None"])),
    );
  }

  download() {
    const rows = this.data.components.map(({ name, artefact, wasArtefact, reason, peak }, number) => [
      number,
      name,
      artefact ? "True" : "False",
      artefact === wasArtefact ? reason : this.data.overruled,
      peak,
    ]);
    downloadTable("artefacts.tsv", [["network", "name", "artefact", "reason", "peak"], ...rows]);
  }
}

startViewers("brain", (root, data) => new Cards(root, data));
