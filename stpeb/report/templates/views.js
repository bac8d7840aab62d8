// Where the viewer looks: three slices through a volume, or the sides of a cortex.
// A view has a grey level and a site (a voxel's or vertex's number, or -1) for each pixel, in rows from the top.
const unpack = (text) => {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
};

async function unpackFloats(text) {
  const planes = new Uint8Array(await unpack(text));
  const count = planes.length / 4;
  return new Float32Array(planes.map((_, at) => planes[(at % 4) * count + (at >> 2)]).buffer);
}

const transform = (rows, at) => rows.map((row) => row[0] * at[0] + row[1] * at[1] + row[2] * at[2] + row[3]);

async function volumeViews(volume) {
  const { box, shape, anatomy } = volume;
  const greys = new Uint8Array(await unpack(anatomy.greys));
  let next = 0;
  const numbers = Int32Array.from(new Uint8Array(await unpack(volume.mask)), (inside) => (inside ? next++ : -1));
  const pixelMm = Math.max(...box[1].map((high, axis) => high - box[0][axis])) / 320;
  let cursor = [0, 0, 0];

  const at = (values, sizes, x, y, z, outside) =>
    x < 0 || y < 0 || z < 0 || x >= sizes[0] || y >= sizes[1] || z >= sizes[2] ? outside : values[(x * sizes[1] + y) * sizes[2] + z];

  function greyAt(x, y, z) {
    const [i, j, k] = [Math.floor(x), Math.floor(y), Math.floor(z)];
    let sum = 0;
    for (let corner = 0; corner < 8; corner++) {
      const [a, b, c] = [corner & 1, (corner >> 1) & 1, corner >> 2];
      const weight = (a ? x - i : 1 - x + i) * (b ? y - j : 1 - y + j) * (c ? z - k : 1 - z + k);
      sum += weight * at(greys, anatomy.shape, i + a, j + b, k + c, 0);
    }
    return sum;
  }

  const moveTo = (voxel) => (cursor = voxel.map((index, axis) => Math.min(Math.max(Math.round(index), 0), shape[axis] - 1)));

  const views = volume.axes.map((axis) => {
    const [across, up] = [0, 1, 2].filter((other) => other !== axis);
    const [width, height] = [across, up].map((own) => Math.ceil((box[1][own] - box[0][own]) / pixelMm));
    const view = { width, height, sides: volume.sides[axis], title: "", isDark: true };
    Object.assign(view, { greys: new Uint8Array(width * height), sites: new Int32Array(width * height) });
    let level = NaN;
    const pointAt = (column, row) => Object.assign([], { [axis]: level, [across]: box[0][across] + column * pixelMm, [up]: box[1][up] - row * pixelMm });
    view.update = () => {
      const point = transform(volume.toFrame, cursor);
      view.cross = [(point[across] - box[0][across]) / pixelMm, (box[1][up] - point[up]) / pixelMm];
      if (point[axis] === level) return;
      level = point[axis];
      const [step, greyStep] = [volume.toVoxel, anatomy.toIndex].map((rows) => rows.map((row) => row[across] * pixelMm));
      for (let row = 0; row < height; row++) {
        const [voxel, grey] = [volume.toVoxel, anatomy.toIndex].map((rows) => transform(rows, pointAt(0, row)));
        for (let k = 0; k < width; k++) {
          const [x, y, z] = [voxel[0] + k * step[0], voxel[1] + k * step[1], voxel[2] + k * step[2]];
          view.sites[row * width + k] = at(numbers, shape, Math.round(x), Math.round(y), Math.round(z), -1);
          view.greys[row * width + k] = greyAt(grey[0] + k * greyStep[0], grey[1] + k * greyStep[1], grey[2] + k * greyStep[2]);
        }
      }
    };
    view.pick = (column, row) => moveTo(transform(volume.toVoxel, pointAt(column, row)));
    view.step = (right, upward) => moveTo(cursor.map((index, own) => index + right * (own === across) + upward * (own === up)));
    return view;
  });
  return {
    views,
    site: () => at(numbers, shape, ...cursor, -1),
    position: () => transform(volume.toWorld, cursor),
    goTo: (mm) => moveTo(transform(volume.fromWorld, mm)),
  };
}

async function cortexViews(cortex) {
  const positions = await unpackFloats(cortex.positions);
  const position = (site) => [...positions.subarray(3 * site, 3 * site + 3)];
  const views = [];
  let cursor = 0;
  for (const { title, shape: [height, width], greys, sites } of cortex.views) {
    const fromTop = (values) => values.map((_, at) => values[(height - 1 - Math.floor(at / width)) * width + (at % width)]);
    const view = { width, height, title, sides: ["", ""], isDark: false };
    view.greys = fromTop(new Uint8Array(await unpack(greys)));
    view.sites = fromTop(new Int32Array(await unpack(sites)));
    view.update = () => {
      const pixel = view.sites.indexOf(cursor);
      view.cross = pixel < 0 ? null : [pixel % width, Math.floor(pixel / width)];
    };
    view.pick = (column, row) => {
      const site = view.sites[Math.round(row) * width + Math.round(column)];
      if (site >= 0) cursor = site;
    };
    view.step = (right, upward) => {
      for (let k = 1, from = cursor; view.cross && cursor === from && k < 40; k++) view.pick(view.cross[0] + k * right, view.cross[1] - k * upward);
    };
    views.push(view);
  }
  function goTo(mm) {
    const distance = (site) => Math.hypot(...position(site).map((own, axis) => own - mm[axis]));
    for (let site = 0, least = Infinity; site < positions.length / 3; site++) {
      if (distance(site) < least) [cursor, least] = [site, distance(site)];
    }
  }
  return { views, site: () => cursor, position: () => position(cursor), goTo };
}
