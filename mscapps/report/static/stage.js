// A canvas that pans and zooms by mouse, touch and keyboard.

import { button, clamp, make } from "./common.js";

const ZOOM_STEP = 1.6;
const PAN_STEP = 60;
// A pointer that moves fewer pixels than this has clicked.
const CLICK_SLACK = 4;

/**
 * Shows a scene of `size`, at `scale` CSS pixels to its unit and with its origin at `offset`.
 *
 * `scene.draw(context)` paints in CSS pixels. These are optional, and take points in CSS pixels:
 * `scene.describe(point)` gives the lines of a tooltip, `scene.click(point)` takes a click, and
 * `scene.grab(point)` may claim a drag by returning `{ move(point), end() }`.
 */
export class Stage {
  constructor(name, scene) {
    this.scene = scene;
    this.pointers = new Map();
    this.canvas = make("canvas", { tabIndex: 0, role: "img", ariaLabel: name });
    this.tooltip = make("div.tooltip", { hidden: true });
    const zoom = make(
      "div.zoom.controls",
      {},
      button("+", () => this.zoom(ZOOM_STEP), "Zoom in"),
      button("−", () => this.zoom(1 / ZOOM_STEP), "Zoom out"),
      button("Fit", () => this.fit()),
    );
    this.element = make("div.stage", {}, this.canvas, zoom, this.tooltip);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => this.move(event);
    this.canvas.onpointerup = this.canvas.onpointercancel = (event) => this.release(event);
    this.canvas.onpointerleave = (event) => {
      if (event.pointerType === "mouse") this.tooltip.hidden = true;
    };
    this.canvas.onkeydown = (event) => this.key(event);
    this.canvas.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    new ResizeObserver(() => {
      if (this.size && this.canvas.clientWidth !== this.width) this.fit();
    }).observe(this.canvas);
  }

  /** Show the whole of a scene, which can be enlarged until `finest` of its units span the canvas. */
  open(size, finest) {
    Object.assign(this, { size, finest });
    this.element.style.aspectRatio = clamp(size[0] / size[1], 0.8, 2);
    this.fit();
  }

  fit() {
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.scale = this.fittingScale = Math.min(this.width / this.size[0], this.height / this.size[1]);
    this.offset = [this.width, this.height].map((side, axis) => (side - this.scale * this.size[axis]) / 2);
    this.redraw();
  }

  inScene(point) {
    return point.map((value, axis) => (value - this.offset[axis]) / this.scale);
  }

  zoom(factor, point = [this.width / 2, this.height / 2]) {
    const scale = Math.min(this.scale * factor, this.width / this.finest);
    if (scale <= this.fittingScale) return this.fit();
    const fixed = this.inScene(point);
    this.scale = scale;
    this.offset = point.map((value, axis) => value - fixed[axis] * scale);
    this.redraw();
  }

  pan(shift) {
    // The middle of the canvas stays on the scene, so that it cannot be lost.
    this.offset = [this.width / 2, this.height / 2].map((middle, axis) =>
      clamp(this.offset[axis] + shift[axis], middle - this.scale * this.size[axis], middle),
    );
    this.redraw();
  }

  redraw() {
    this.tooltip.hidden = true;
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (!this.width) return;
      this.density = Math.min(devicePixelRatio, 2);
      this.canvas.width = Math.round(this.width * this.density);
      this.canvas.height = Math.round(this.height * this.density);
      const context = this.canvas.getContext("2d");
      context.scale(this.density, this.density);
      this.scene.draw(context);
    });
  }

  press(event) {
    if (event.button !== 0) return;
    const point = [event.offsetX, event.offsetY];
    this.canvas.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, point);
    this.travel = 0;
    this.drag = this.pointers.size === 1 ? this.scene.grab?.(point) : null;
  }

  move(event) {
    const point = [event.offsetX, event.offsetY];
    const last = this.pointers.get(event.pointerId);
    if (!last) return this.describe(point);
    const shift = point.map((value, axis) => (value - last[axis]) / this.pointers.size);
    const other = [...this.pointers.values()].find((one) => one !== last);
    this.pointers.set(event.pointerId, point);
    this.travel += Math.hypot(...shift);
    if (this.drag) return this.drag.move(point);
    this.pan(shift);
    if (other) {
      const gap = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
      this.zoom(
        gap(point) / gap(last),
        point.map((value, axis) => (value + other[axis]) / 2),
      );
    }
  }

  release(event) {
    const point = this.pointers.get(event.pointerId);
    if (!this.pointers.delete(event.pointerId) || event.type === "pointercancel") return;
    if (this.drag) this.drag.end?.();
    else if (this.travel < CLICK_SLACK) {
      this.scene.click?.(point);
      this.describe(point);
    }
    this.drag = null;
  }

  wheel(event) {
    // With nothing left to zoom out of, the page scrolls on.
    if (event.deltaY > 0 && this.scale <= this.fittingScale && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.zoom(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), [event.offsetX, event.offsetY]);
  }

  key(event) {
    const action = {
      ArrowLeft: () => this.pan([PAN_STEP, 0]),
      ArrowRight: () => this.pan([-PAN_STEP, 0]),
      ArrowUp: () => this.pan([0, PAN_STEP]),
      ArrowDown: () => this.pan([0, -PAN_STEP]),
      "+": () => this.zoom(ZOOM_STEP),
      "=": () => this.zoom(ZOOM_STEP),
      "-": () => this.zoom(1 / ZOOM_STEP),
      0: () => this.fit(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }

  describe([x, y]) {
    const lines = this.scene.describe?.([x, y]) ?? [];
    this.tooltip.hidden = !lines.length;
    this.tooltip.replaceChildren(...lines.map((line) => make("div", {}, line)));
    const beside = (at, size, room) => `${Math.max(at + 14 + size < room ? at + 14 : at - 14 - size, 0)}px`;
    this.tooltip.style.left = beside(x, this.tooltip.offsetWidth, this.width);
    this.tooltip.style.top = beside(y, this.tooltip.offsetHeight, this.height);
  }
}

/** Write a text on a white label, whose top left corner is at x and y. */
export function drawTag(context, text, x, y) {
  context.font = "13px system-ui, sans-serif";
  context.fillStyle = "#ffffffd9";
  context.fillRect(x, y, context.measureText(text).width + 10, 20);
  context.fillStyle = "#1d2329";
  context.fillText(text, x + 5, y + 15);
}
