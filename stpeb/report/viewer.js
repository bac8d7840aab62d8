// Three linked slices through the volumes that viewer.py packed. Names reach the page only as text.
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("volumes").textContent);
  const unpack = (text) => {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  };
  const anatomy = new Uint8Array(await unpack(data.anatomy));
  let next = 0;
  const slot = Int32Array.from(new Uint8Array(await unpack(data.mask)), (inside) => (inside ? next++ : -1));
  for (const layer of data.contrasts.flatMap((contrast) => contrast.layers)) {
    layer.values = new Int16Array(await unpack(layer.values));
  }

  const { shape, voxel } = data;
  const flat = ([x, y, z]) => (x * shape[1] + y) * shape[2] + z;
  const transform = (rows, at) => rows.map((row) => row[0] * at[0] + row[1] * at[1] + row[2] * at[2] + row[3]);
  const layers = () => data.contrasts[byId("contrast").selectedIndex].layers;
  const shown = () => layers()[byId("layer").selectedIndex];
  const short = (value) => String(Number(value.toPrecision(3)));
  const scale = 380 / Math.max(...shape.map((count, axis) => count * voxel[axis]));
  let cursor = [0, 0, 0];

  const views = [[1, 2], [0, 2], [0, 1]].map(([across, up]) => {
    const canvas = byId("views").appendChild(document.createElement("canvas"));
    Object.assign(canvas, { width: shape[across], height: shape[up], tabIndex: 0 });
    canvas.style.width = shape[across] * voxel[across] * scale + "px";
    canvas.style.height = shape[up] * voxel[up] * scale + "px";
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      const at = [...cursor];
      at[across] = (event.offsetX / canvas.clientWidth) * shape[across] - 0.5;
      at[up] = (1 - event.offsetY / canvas.clientHeight) * shape[up] - 0.5;
      move(at);
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1] }[event.key];
      if (!step) return;
      event.preventDefault();
      move(cursor.map((index, axis) => index + (axis === step[0] ? step[1] : 0)));
    };
    return { canvas, across, up };
  });

  function draw() {
    const { values, step, colours, limits: [low, high] } = shown();
    const floor = (byId("floor").value / 100) * high;
    for (const { canvas, across, up } of views) {
      const picture = new ImageData(canvas.width, canvas.height);
      const at = [...cursor];
      for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
        at[across] = pixel % canvas.width;
        at[up] = canvas.height - 1 - Math.floor(pixel / canvas.width);
        const index = flat(at);
        const value = values[slot[index]] * step;
        const share = Math.min(Math.max((value - low) / (high - low), 0), 1);
        let colour = Math.abs(value) >= floor ? colours[Math.round(share * (colours.length - 1))] : Array(3).fill(anatomy[index]);
        if ((at[across] === cursor[across]) !== (at[up] === cursor[up])) {
          colour = colour.map((level, channel) => 0.7 * level + (channel === 1 ? 76 : 0));
        }
        picture.data.set([...colour, 255], 4 * pixel);
      }
      canvas.getContext("2d").putImageData(picture, 0, 0);
    }
    const here = slot[flat(cursor)];
    const readings = here < 0 ? ["outside the mask"] : layers().map((l) => l.title + " = " + short(l.values[here] * l.step));
    byId("readout").textContent = transform(data.toWorld, cursor).map(Math.round).join(", ") + " mm: " + readings.join("; ");
    byId("floor-value").textContent = short(floor);
    byId("low").textContent = short(low);
    byId("high").textContent = short(high);
    byId("scale").style.background = "linear-gradient(to right," + colours.map((c) => "rgb(" + c + ")") + ")";
  }

  function move(at) {
    cursor = at.map((index, axis) => Math.min(Math.max(Math.round(index), 0), shape[axis] - 1));
    draw();
  }

  function chooseLayer() {
    byId("floor").value = 100 * (shown().hidden ?? 0);
    draw();
  }

  function chooseContrast(number, mm = data.contrasts[number].peak) {
    byId("contrast").selectedIndex = number;
    byId("layer").replaceChildren(...layers().map((layer) => new Option(layer.title)));
    chooseLayer();
    move(transform(data.toVoxel, mm));
  }

  byId("contrast").replaceChildren(...data.contrasts.map((contrast) => new Option(contrast.name)));
  byId("contrast").onchange = () => chooseContrast(byId("contrast").selectedIndex);
  byId("layer").onchange = chooseLayer;
  byId("floor").oninput = draw;
  for (const button of document.querySelectorAll(".go")) {
    button.onclick = () => {
      chooseContrast(Number(button.closest("section").dataset.contrast), button.dataset.mm.split(",").map(Number));
      byId("viewer").scrollIntoView();
    };
  }
  chooseContrast(0);
})();
