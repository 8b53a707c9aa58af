// The player. With `crossorigin` and `moves=1`, a browser follows its stream to another box.

const panel = document.getElementById("player");
const [video, form, trouble, address] = ["video", "form", "#trouble", "#address"].map((part) =>
  panel.querySelector(part),
);
let unsigned;

export const isPlayable = (type) => /^(video|audio)\/|mpegurl|dash\+xml/.test(type);

function stop() {
  video.removeAttribute("src");
  video.load(); // closes its connections, which frees the slot
  trouble.hidden = true;
}

function start(url) {
  address.textContent = url;
  const own = new URL(url);
  own.searchParams.set("moves", "1");
  // Browsers behind one address look alike to the tracker, and would share a slot.
  own.searchParams.set("viewer", Math.random().toString(36).slice(2));
  form.hidden = true;
  video.hidden = false;
  video.src = own;
  video.play().catch(() => {}); // a failure arrives as an error event
}

export function play(path, watch, fleet) {
  stop();
  panel.hidden = false;
  panel.querySelector("h2").textContent = path;
  unsigned = new URL(watch, fleet.player_url ? `${fleet.player_url}/` : document.baseURI);
  if (fleet.signed_urls) {
    form.hidden = false;
    video.hidden = true;
    address.textContent = "";
    form.querySelector("code").textContent = `boxfleet sign ${unsigned}`;
    form.reset();
  } else {
    start(unsigned);
  }
  panel.scrollIntoView({ block: "nearest" });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  stop();
  start(new URL(new URL(form.querySelector("input").value).search, unsigned));
});

video.addEventListener("error", () => {
  video.hidden = true;
  form.hidden = !form.querySelector("code").textContent;
  trouble.hidden = false;
  trouble.textContent =
    "This browser cannot play the title: it lacks the format, cannot reach the boxes, or was refused. " +
    "mpv, VLC and ffplay take this address:";
});

document.getElementById("close").addEventListener("click", () => {
  stop();
  panel.hidden = true;
});
