// The before-and-after slider.

import { clamp, colourBar, labelled, make, menu, Raster, rounded, slider, startViewers } from "./common.js";
import { drawTag, Stage } from "./stage.js";

const PAIRS = [
  ["Noisy", "Denoised"],
  ["Residual", "Denoised"],
  ["Noisy", "Residual"],
];
const DIVIDER_STEPS = 1000;
const GRIP_PIXELS = 16;

class ImageViewer {
  constructor(root, data) {
    this.data = data;
    this.stage = new Stage("The image before and after denoising", this);
    this.sides = [new Raster(...data.size), new Raster(...data.size)];
    this.pair = menu(
      PAIRS.map((pair) => pair.join(" | ")),
      () => this.paint(),
    );
    this.divider = slider(DIVIDER_STEPS, DIVIDER_STEPS / 2, () => this.stage.redraw());
    this.divider.step = DIVIDER_STEPS / 200;
    this.plane = slider(data.planes.length - 1, Math.floor(data.planes.length / 2), () => this.paint());
    this.planeNumber = make("output");
    const limit = rounded(data.residualLimit);
    this.scale = colourBar(["black", "white"], [`−${limit}`, "Residual", `+${limit}`]);
    const planes = data.planes.length > 1 ? [labelled("Plane", this.plane), this.planeNumber] : [];
    const controls = make(
      "div.controls",
      {},
      labelled("Compare", this.pair),
      labelled("Divider", this.divider),
      ...planes,
    );
    root.append(controls, this.stage.element, this.scale);
    this.stage.open(data.size, 12);
    this.paint();
  }

  paint() {
    const { pictures, nColours, planes } = this.data;
    this.names = PAIRS[this.pair.value];
    this.sides.forEach((raster, side) => {
      const values = pictures[this.names[side]].subarray(this.plane.value * raster.pixels.length * nColours);
      const bytes = raster.image.data.fill(255);
      for (let pixel = 0; pixel < raster.pixels.length; pixel++) {
        for (let colour = 0; colour < 3; colour++)
          bytes[4 * pixel + colour] = values[pixel * nColours + (colour % nColours)];
      }
      raster.show();
    });
    this.planeNumber.value = this.plane.ariaValueText = planes[this.plane.value];
    this.scale.hidden = !this.names.includes("Residual");
    this.stage.redraw();
  }

  get split() {
    return (this.stage.width * this.divider.value) / DIVIDER_STEPS;
  }

  draw(context) {
    const { width, height, scale, offset, density } = this.stage;
    // Smoothing an enlargement would hide the noise that is being judged.
    context.imageSmoothingEnabled = scale * density < 1;
    [
      [0, this.split],
      [this.split, width],
    ].forEach(([from, to], side) => {
      context.save();
      context.beginPath();
      context.rect(from, 0, to - from, height);
      context.clip();
      context.drawImage(
        this.sides[side].canvas,
        ...offset,
        ...this.data.size.map((length) => length * scale),
      );
      drawTag(context, this.names[side], side ? width - 80 : 8, height - 28);
      context.restore();
    });
    context.fillStyle = "#e69f00";
    context.fillRect(this.split - 1, 0, 2, height);
    context.beginPath();
    context.arc(this.split, height / 2, 11, 0, 2 * Math.PI);
    context.fill();
  }

  isOnDivider([x]) {
    return Math.abs(x - this.split) < GRIP_PIXELS;
  }

  describe(point) {
    this.stage.canvas.style.cursor = this.isOnDivider(point) ? "ew-resize" : "";
    return [];
  }

  grab(point) {
    if (!this.isOnDivider(point)) return null;
    return {
      move: ([x]) => {
        this.divider.value = DIVIDER_STEPS * clamp(x / this.stage.width, 0, 1);
        this.stage.redraw();
      },
    };
  }
}

startViewers("image", (root, data) => new ImageViewer(root, data));
