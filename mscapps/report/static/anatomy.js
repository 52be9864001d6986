// Three views of a component's map. Each has `show(number, colours)`, where `colours[level + 127]` is the
// pixel for a level from -127 to 127, or 0 if that level is hidden.

import { clamp, make, pixelOf, Raster, rounded } from "./common.js";

// Each slice is given by the axis across it, the axis up it, and the axis that it cuts.
const SLICES = [
  [1, 2, 0],
  [0, 2, 1],
  [0, 1, 2],
];
const SIDE_LETTERS = [
  ["L", "R"],
  ["P", "A"],
];
const SURFACE_SIZE = [440, 340];
const MAX_BARS = 1000;

function greyPixel(grey) {
  return pixelOf(`#${grey.toString(16).padStart(2, "0").repeat(3)}`);
}

const GREYS = new Uint32Array(256).map((_, grey) => greyPixel(grey));

function levelsOf(levels, number, count) {
  return levels.subarray(number * count, (number + 1) * count);
}

function strongest(levels) {
  return levels.reduce((best, level, place) => (Math.abs(level) > Math.abs(levels[best]) ? place : best), 0);
}

/** Call `handle` with a pointer's place, in shares of the canvas's sides, as it presses and drags. */
function onDrag(canvas, handle) {
  const report = (event) =>
    handle(event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight, event);
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    report(event);
  };
  canvas.onpointermove = (event) => event.buttons === 1 && report(event);
}

export class Slices {
  constructor(volume, peaks) {
    Object.assign(this, { volume, peaks, count: 0 });
    this.columns = Int32Array.from(volume.mask, (inside) => (inside ? this.count++ : -1));
    this.readout = make("p.aside.readout");
    this.panels = SLICES.map((axes) => this.makePanel(axes));
    this.element = make(
      "div",
      {},
      make("div.slices", {}, ...this.panels.map((panel) => panel.element)),
      this.readout,
    );
  }

  makePanel([across, up, cut]) {
    const { shape, sizes, fineness } = this.volume;
    const raster = new Raster(shape[across] * fineness, shape[up] * fineness);
    const cursor = make("div.cursor");
    const [width, height] = [across, up].map((axis) => shape[axis] * sizes[axis]);
    const letters = SIDE_LETTERS[across].map((letter) => make("span", {}, letter));
    const element = make(
      "div.slice",
      { style: `flex: ${width}; aspect-ratio: ${width / height}` },
      raster.canvas,
      cursor,
      ...letters,
    );
    element.hidden = shape[across] === 1 || shape[up] === 1;
    Object.assign(raster.canvas, {
      role: "img",
      ariaLabel: `${["Sagittal", "Coronal", "Axial"][cut]} slice`,
    });
    onDrag(raster.canvas, (x, y) => {
      this.voxel[across] = clamp(Math.floor(x * shape[across]), 0, shape[across] - 1);
      this.voxel[up] = clamp(Math.floor((1 - y) * shape[up]), 0, shape[up] - 1);
      this.paint();
    });
    return { across, up, cut, raster, cursor, element };
  }

  show(number, colours) {
    const [, ny, nz] = this.volume.shape;
    this.levels = levelsOf(this.volume.levels, number, this.count);
    if (number !== this.number) {
      const peak = this.columns.indexOf(strongest(this.levels));
      this.voxel = [Math.floor(peak / (ny * nz)), Math.floor(peak / nz) % ny, peak % nz];
    }
    Object.assign(this, { number, colours });
    this.paint();
  }

  /** Move to a place in millimetres. The affine's axes are taken to be at right angles. */
  goTo(place) {
    const { affine, sizes, shape } = this.volume;
    const along = (axis) =>
      affine.reduce((sum, row, i) => sum + row[axis] * (place[i] - row[3]), 0) / sizes[axis] ** 2;
    this.voxel = shape.map((side, axis) => clamp(Math.round(along(axis)), 0, side - 1));
    this.paint();
  }

  levelAt(x, y, z) {
    const [, ny, nz] = this.volume.shape;
    return this.levels[this.columns[(x * ny + y) * nz + z]];
  }

  paint() {
    const { shape, fineness, background, affine } = this.volume;
    for (const { across, up, cut, raster, cursor } of this.panels) {
      const { width, height } = raster.image;
      const fine = [];
      fine[cut] = this.voxel[cut] * fineness + (fineness >> 1);
      for (let pixel = 0; pixel < raster.pixels.length; pixel++) {
        fine[across] = pixel % width;
        fine[up] = height - 1 - Math.floor(pixel / width);
        const level = this.levelAt(...fine.map((index) => Math.floor(index / fineness)));
        const grey = background[(fine[0] * shape[1] * fineness + fine[1]) * shape[2] * fineness + fine[2]];
        raster.pixels[pixel] = this.colours[(level ?? 0) + 127] || GREYS[grey];
      }
      raster.show();
      cursor.style.left = `${(100 * (this.voxel[across] + 0.5)) / shape[across]}%`;
      cursor.style.bottom = `${(100 * (this.voxel[up] + 0.5)) / shape[up]}%`;
    }
    const place = affine.map((row) =>
      Math.round(this.voxel.reduce((sum, index, axis) => sum + row[axis] * index, row[3])),
    );
    const level = this.levelAt(...this.voxel);
    const value =
      level === undefined ? "outside the mask" : rounded((level / 127) * this.peaks[this.number], 2);
    this.readout.textContent = `At ${place.join(", ")} mm: ${value}. Click or drag in a slice to move.`;
  }
}

/** Find the vertex and the lighting at each pixel, for a mesh seen from an angle around its vertical axis. */
function project({ points, faces }, angle) {
  const [width, height] = SURFACE_SIZE;
  const [cos, sin, scale] = [Math.cos(angle), Math.sin(angle), 0.49 * width];
  const [xs, ys, depths] = [0, 1, 2].map(() => new Float32Array(points.length / 3));
  for (let vertex = 0; vertex < xs.length; vertex++) {
    const [x, y, z] = points.subarray(3 * vertex, 3 * vertex + 3);
    xs[vertex] = width / 2 + scale * (y * cos - x * sin);
    ys[vertex] = height / 2 - scale * z;
    depths[vertex] = scale * (x * cos + y * sin);
  }
  const vertices = new Int32Array(width * height).fill(-1);
  const light = new Float32Array(width * height);
  const nearest = new Float32Array(width * height).fill(-Infinity);
  for (let face = 0; face < faces.length; face += 3) {
    const [a, b, c] = [faces[face], faces[face + 1], faces[face + 2]];
    const [ux, uy, uz] = [xs[b] - xs[a], ys[b] - ys[a], depths[b] - depths[a]];
    const [vx, vy, vz] = [xs[c] - xs[a], ys[c] - ys[a], depths[c] - depths[a]];
    const area = ux * vy - uy * vx;
    if (!area) continue;
    const facing = Math.abs(area) / Math.hypot(uy * vz - uz * vy, uz * vx - ux * vz, area);
    const bottom = Math.min(Math.max(ys[a], ys[b], ys[c]), height - 1);
    for (let y = Math.max(Math.ceil(Math.min(ys[a], ys[b], ys[c])), 0); y <= bottom; y++) {
      for (let x = Math.ceil(Math.min(xs[a], xs[b], xs[c])); x <= Math.max(xs[a], xs[b], xs[c]); x++) {
        const ofB = ((x - xs[a]) * vy - (y - ys[a]) * vx) / area;
        const ofC = ((y - ys[a]) * ux - (x - xs[a]) * uy) / area;
        const ofA = 1 - ofB - ofC;
        const [pixel, depth] = [y * width + x, depths[a] + ofB * uz + ofC * vz];
        if (Math.min(ofA, ofB, ofC) < -1e-4 || depth <= nearest[pixel]) continue;
        nearest[pixel] = depth;
        vertices[pixel] = ofA > Math.max(ofB, ofC) ? a : ofB > ofC ? b : c;
        light[pixel] = 0.55 + 0.45 * facing;
      }
    }
  }
  return { vertices, light };
}

export class Surfaces {
  constructor(hemispheres) {
    this.views = hemispheres.flatMap((mesh) =>
      ["lateral", "medial"].map((name) => {
        // At an angle of 0, a mesh is seen from the right.
        const angle = (mesh.side === "left") === (name === "lateral") ? Math.PI : 0;
        const view = { mesh, angle, raster: new Raster(...SURFACE_SIZE), ...project(mesh, angle) };
        Object.assign(view.raster.canvas, { role: "img", ariaLabel: `${mesh.side} ${name}` });
        onDrag(view.raster.canvas, (x, _, event) => {
          if (event.type === "pointerdown") view.grip = view.angle + Math.PI * x;
          view.angle = view.grip - Math.PI * x;
          this.paint(Object.assign(view, project(mesh, view.angle)));
        });
        return view;
      }),
    );
    const panels = this.views.map(({ raster: { canvas } }) =>
      make("div.aside", {}, canvas, canvas.ariaLabel),
    );
    this.element = make(
      "div",
      {},
      make("div.surfaces", {}, ...panels),
      make("p.aside", {}, "Drag a hemisphere to turn it."),
    );
  }

  show(number, colours) {
    Object.assign(this, { number, colours });
    for (const view of this.views) this.paint(view);
  }

  paint({ mesh, raster, vertices, light }) {
    const levels = levelsOf(mesh.levels, this.number, mesh.inSulcus.length);
    raster.pixels.fill(0);
    vertices.forEach((vertex, pixel) => {
      if (vertex < 0) return;
      raster.pixels[pixel] = this.colours[levels[vertex] + 127] || GREYS[mesh.inSulcus[vertex] ? 150 : 190];
      for (let colour = 0; colour < 3; colour++) raster.image.data[4 * pixel + colour] *= light[pixel];
    });
    raster.show();
  }
}

/** Values without anatomy, as bars in the order of the file. A bar for several shows their strongest. */
export class Bars {
  constructor(bars, peaks) {
    Object.assign(this, { bars, peaks });
    this.raster = new Raster(Math.min(bars.places.length, MAX_BARS), 255);
    this.readout = make("p.aside.readout");
    Object.assign(this.raster.canvas, { role: "img", ariaLabel: "The map's values", className: "bars" });
    onDrag(this.raster.canvas, (x) =>
      this.read(this.shown[clamp(Math.floor(x * this.shown.length), 0, this.shown.length - 1)]),
    );
    this.element = make("div", {}, this.raster.canvas, this.readout);
  }

  show(number, colours) {
    const [count, width] = [this.bars.places.length, this.raster.image.width];
    Object.assign(this, { number, levels: levelsOf(this.bars.levels, number, count) });
    const start = (bar) => Math.floor((bar * count) / width);
    this.shown = Array.from(
      { length: width },
      (_, bar) => start(bar) + strongest(this.levels.subarray(start(bar), start(bar + 1))),
    );
    this.raster.pixels.fill(0);
    this.shown.forEach((column, bar) => {
      const level = this.levels[column];
      for (let row = Math.min(level, 0); row <= Math.max(level, 0); row++) {
        this.raster.pixels[(127 - row) * width + bar] = colours[level + 127] || GREYS[190];
      }
    });
    this.raster.show();
    this.read(strongest(this.levels));
  }

  read(column) {
    const name = this.bars.names?.[column] ?? `Location ${this.bars.places[column]}`;
    const value = rounded((this.levels[column] / 127) * this.peaks[this.number], 2);
    this.readout.textContent = `${name}: ${value}. Click a bar to read it.`;
  }
}
