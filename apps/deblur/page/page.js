"use strict";
const SLIDER_STEP = 5; // percent
const PAN_STEP = 80; // CSS pixels

const byId = (id) => document.getElementById(id);
const choices = [...document.querySelectorAll("li button")];
const viewport = byId("viewport");
const pair = byId("pair");
const split = byId("split");
const channel = byId("channel");
const view = byId("view");
const plane = byId("plane");
let planes = []; // those of the current stack that have pictures
let current = 0;
let isZoomed = false;

function show(index) {
  choices[current].removeAttribute("aria-current");
  current = Math.min(Math.max(index, 0), choices.length - 1);
  const choice = choices[current];
  choice.setAttribute("aria-current", "true");
  choice.scrollIntoView({ block: "nearest" });
  byId("details").replaceChildren(choice.nextElementSibling.content.cloneNode(true));
  pair.hidden = !choice.dataset.stem;
  offerViews(Number(choice.dataset.channels ?? 0), JSON.parse(choice.dataset.planes ?? "[]"));
  load();
}

function offerViews(channels, stored) {
  planes = stored;
  byId("stack").hidden = channels === 0;
  byId("stack-keys").hidden = channels === 0;
  channel.replaceChildren(...Array.from({ length: channels }, (_, i) => new Option(`channel ${i + 1}`, i)));
  channel.hidden = channels < 2;
  view.hidden = plane.hidden = planes.length < 2;
  view.value = "xy";
  plane.max = Math.max(planes.length - 1, 0);
  plane.value = Math.floor(planes.length / 2);
}

function load() {
  let stem = choices[current].dataset.stem;
  if (!stem) return;
  const isPlane = view.value === "z";
  if (planes.length) stem += `_c${channel.value}_${view.value}${isPlane ? planes[plane.value] : ""}`;
  byId("depth").value = isPlane ? `plane ${planes[plane.value] + 1}` : "";
  byId("before").src = `${stem}_before.png`;
  byId("after").src = `${stem}_after.png`;
}

function next(select) {
  if (select.hidden) return;
  select.selectedIndex = (select.selectedIndex + 1) % select.length;
  load();
}

function stepPlane(count) {
  if (plane.hidden) return;
  plane.value = Number(plane.value) + count;
  view.value = "z";
  load();
}

// Sizes the pictures, and keeps the same point in the middle of the view.
function layOut() {
  const { naturalWidth: width, naturalHeight: height } = byId("after");
  if (!width) return;
  const across = (viewport.scrollLeft + viewport.clientWidth / 2) / viewport.scrollWidth;
  const down = (viewport.scrollTop + viewport.clientHeight / 2) / viewport.scrollHeight;
  const fitting = Math.min(viewport.offsetWidth / width, viewport.offsetHeight / height);
  const scale = isZoomed ? 1 / window.devicePixelRatio : fitting;
  pair.style.width = `${Math.floor(width * scale)}px`;
  pair.style.height = `${Math.floor(height * scale)}px`;
  pair.classList.toggle("pixels", scale >= 1);
  viewport.scrollLeft = across * viewport.scrollWidth - viewport.clientWidth / 2;
  viewport.scrollTop = down * viewport.scrollHeight - viewport.clientHeight / 2;
  divide();
}

// The slider spans the visible part of the picture, so the divider never scrolls out of sight.
function divide() {
  const visible = Math.min(pair.offsetWidth, viewport.clientWidth);
  const place = viewport.scrollLeft + (visible * split.value) / 100;
  byId("before").style.clipPath = `inset(0 ${Math.max(pair.offsetWidth - place, 0)}px 0 0)`;
  byId("divider").style.left = `${place}px`;
  byId("divider").hidden = split.value % 100 === 0;
}

function slide(value) {
  split.value = value;
  divide();
}

function flip() {
  slide(Number(split.value) === 100 ? 0 : 100);
}

function zoom() {
  isZoomed = !isZoomed;
  byId("zoom").setAttribute("aria-pressed", isZoomed);
  layOut();
}

function step(count) {
  show(current + count);
  choices[current].focus();
}

const KEYS = {
  arrowup: () => step(-1),
  arrowdown: () => step(1),
  home: () => step(-choices.length),
  end: () => step(choices.length),
  arrowleft: () => slide(Number(split.value) - SLIDER_STEP),
  arrowright: () => slide(Number(split.value) + SLIDER_STEP),
  f: flip,
  z: zoom,
  c: () => next(channel),
  v: () => next(view),
  ",": () => stepPlane(-1),
  ".": () => stepPlane(1),
};
const PANS = { arrowup: [0, -1], arrowdown: [0, 1], arrowleft: [-1, 0], arrowright: [1, 0] };

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, key)) return;
  if (event.target.closest?.("#stack") && key.startsWith("arrow")) return; // these controls have their own use for them
  event.preventDefault();
  if (event.shiftKey && Object.hasOwn(PANS, key)) {
    viewport.scrollBy(...PANS[key].map((sign) => sign * PAN_STEP));
  } else {
    KEYS[key]();
  }
});
pair.addEventListener("pointermove", (event) => {
  if (event.buttons === 1) viewport.scrollBy(-event.movementX, -event.movementY);
});
choices.forEach((choice, index) => choice.addEventListener("click", () => show(index)));
split.addEventListener("input", divide);
viewport.addEventListener("scroll", divide);
byId("flip").addEventListener("click", flip);
byId("zoom").addEventListener("click", zoom);
byId("after").addEventListener("load", layOut);
window.addEventListener("resize", layOut);
channel.addEventListener("change", load);
view.addEventListener("change", load);
plane.addEventListener("input", () => stepPlane(0));
show(Math.max(choices.findIndex((choice) => choice.dataset.stem), 0));
