// Keeps a page up to date. Every form works without this.
const main = document.querySelector("main");

// What was typed and what has the focus are carried over, so that the page can always refresh.
function replace(part, newer) {
  const controls = () => [...part.querySelectorAll("a, button, input, [tabindex]")];
  const key = (each) => [each.tagName, each.name, each.href, each.ariaLabel, each.form?.elements[0].value].join();
  const focused = part.contains(document.activeElement) && key(document.activeElement);
  const edited = controls().filter((each) => each.matches("input") && each.value !== each.defaultValue);
  const typed = new Map(edited.map((each) => [key(each), each.value]));
  part.replaceChildren(...newer.childNodes);
  for (const each of controls()) {
    if (typed.has(key(each))) each.value = typed.get(key(each));
    if (key(each) === focused) each.focus({ preventScroll: true });
  }
}

async function refresh() {
  try {
    if (document.hidden) return;
    const response = await fetch(location.href, { signal: AbortSignal.timeout(8000) });
    if (response.status === 429 || response.status >= 500) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    document.getElementById("offline").hidden = true;
    if (fresh.querySelector("main").dataset.state !== main.dataset.state) return location.replace(response.url);
    for (const part of main.querySelectorAll("[data-live]")) {
      const newer = fresh.getElementById(part.id);
      for (const { id } of part.querySelectorAll("details[id][open]")) fresh.getElementById(id)?.toggleAttribute("open", true);
      if (newer && newer.innerHTML !== part.innerHTML) replace(part, newer);
    }
  } catch {
    document.getElementById("offline").hidden = false;
  } finally {
    setTimeout(refresh, 3000);
  }
}
if (main.dataset.state) setTimeout(refresh, 1500);

for (const timer of document.querySelectorAll("[data-left-s]")) {
  const end = performance.now() + 1000 * timer.dataset.leftS;
  const show = () => {
    const left = Math.max(Math.round((end - performance.now()) / 1000), 0);
    const time = `${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")}`;
    timer.textContent = ` (${timer.dataset.text.replace("#", time)})`;
  };
  show();
  setInterval(show, 1000);
}

// Names the day on which a departure falls, as it is typed.
for (const day of document.querySelectorAll("[data-days]")) {
  const { departure, days } = day.form.elements;
  const show = () => {
    const ahead = Number(days.value) + (departure.value <= day.dataset.clock ? 1 : 0);
    day.value = day.dataset.days.split("|")[ahead] ?? "";
  };
  show();
  day.form.addEventListener("input", show);
}

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

document.addEventListener("submit", (event) => {
  const question = event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});
