// Paint and find the spots of a section, which are those from its `start` up to its `stop`.

/**
 * Paint each spot as a disc of `colourOf(spot)`, unless that is 0.
 *
 * Writing pixels takes a time that grows with the canvas, where the canvas's own shapes would take seconds
 * for 500,000 cells.
 */
export function paintSpots(raster, { x, y }, section, scale, [left, top], radius, colourOf) {
  const {
    pixels,
    image: { width, height },
  } = raster;
  // A smaller disc could fall between the pixels' centres.
  const reach = Math.max(radius * scale, 0.71);
  for (let spot = section.start; spot < section.stop; spot++) {
    const across = x[spot] * scale + left - 0.5;
    const down = y[spot] * scale + top - 0.5;
    if (across < -reach || down < -reach || across > width + reach || down > height + reach) continue;
    const colour = colourOf(spot);
    if (!colour) continue;
    const lastRow = Math.min(Math.floor(down + reach), height - 1);
    for (let row = Math.max(Math.ceil(down - reach), 0); row <= lastRow; row++) {
      const half = Math.sqrt(reach * reach - (row - down) * (row - down));
      const first = row * width + Math.max(Math.ceil(across - half), 0);
      const last = row * width + Math.min(Math.floor(across + half), width - 1);
      for (let pixel = first | 0; pixel <= last; pixel++) pixels[pixel] = colour;
    }
  }
}

/** Return the spot that is nearest to a point, or -1 if none is within `reach`. */
export function nearestSpot({ x, y }, section, [across, down], reach) {
  let [nearest, least] = [-1, reach * reach];
  for (let spot = section.start; spot < section.stop; spot++) {
    const [dx, dy] = [x[spot] - across, y[spot] - down];
    if (dx * dx + dy * dy < least) [nearest, least] = [spot, dx * dx + dy * dy];
  }
  return nearest;
}

/** List the spots whose centres lie inside a closed outline. */
export function spotsInside({ x, y }, section, outline) {
  // Spots lie on whole rows, so each edge is visited once for each row that it crosses.
  const crossings = new Map();
  outline.forEach(([x0, y0], corner) => {
    const [x1, y1] = outline.at(corner - 1);
    for (let row = Math.ceil(Math.min(y0, y1)); row < Math.max(y0, y1); row++) {
      if (!crossings.has(row)) crossings.set(row, []);
      crossings.get(row).push(x0 + ((row - y0) * (x1 - x0)) / (y1 - y0));
    }
  });
  const inside = [];
  for (let spot = section.start; spot < section.stop; spot++) {
    if (crossings.get(y[spot])?.filter((at) => at < x[spot]).length % 2) inside.push(spot);
  }
  return inside;
}
