"use strict";
const SLIDER_STEP = 5; // percent
const PAN_STEP = 80; // CSS pixels

const byId = (id) => document.getElementById(id);
const choices = [...document.querySelectorAll("li button")];
const viewport = byId("viewport");
const pair = byId("pair");
const split = byId("split");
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
  if (choice.dataset.stem) {
    byId("before").src = `${choice.dataset.stem}_before.png`;
    byId("after").src = `${choice.dataset.stem}_after.png`;
  }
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
};
const PANS = { arrowup: [0, -1], arrowdown: [0, 1], arrowleft: [-1, 0], arrowright: [1, 0] };

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, key)) return;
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
show(0);
