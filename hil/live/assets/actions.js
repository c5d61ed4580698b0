// What the operator does: the emergency stop, prompts, set-points and notes.

const PROMPT_PAUSE_MS = 1000; // A double click must not confirm the next request too.
const shown = { stop: null, clearing: null, prompt: null, promptSince: 0 };

// Gives {ok, message}, and never throws.
async function act(action, fields = {}, patience_ms = 200_000) {
  try {
    const reply = await fetch(`/${action}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(fields),
      signal: AbortSignal.timeout(patience_ms),
      keepalive: true,
    });
    return { ok: reply.ok, message: (await reply.json()).message };
  } catch {
    return { ok: false, message: "The page's server did not answer." };
  }
}

function showReply(node, { ok, message }) {
  node.textContent = message;
  node.className = ok ? "good" : "bad";
}

function offerOtherStops(node, words) {
  node.replaceChildren(`${words} Use the wired stop, or: `);
  element(node, "code", "", settings.stop_command);
}

async function pressStop() {
  closeClearCheck();
  const warn = () => {
    offerOtherStops(byId("stop-failed"), "THE STOP MAY NOT HAVE BEEN SENT.");
    byId("stop-failed").hidden = false;
  };
  const slow = setTimeout(warn, 2000);
  const { ok } = await act("stop");
  clearTimeout(slow);
  if (ok) byId("stop-failed").hidden = true;
  else warn();
}

function closeClearCheck() {
  if (byId("clear-check").contains(document.activeElement)) byId("clear").focus();
  shown.clearing = null;
  byId("clear-check").hidden = true;
}

const answerItems = inverters.map(() => element(byId("answers"), "li"));

// `lost` says that the frame is old, so that no confirmation in it can be trusted.
function showStop(stop, lost) {
  shown.stop = stop;
  if (shown.clearing !== null && shown.clearing !== stop?.number) closeClearCheck();
  byId("stopped").hidden = !stop;
  if (!stop) return;
  const answers = stop.answers.map((answer) => (lost ? [false, `unknown; last: ${answer[1]}`] : answer));
  answers.forEach(([confirmed, words], place) => {
    setText(answerItems[place], `${inverters[place].name}: ${words}`);
    setClass(answerItems[place], confirmed ? "confirmed" : "");
  });
  const count = answers.filter(([confirmed]) => confirmed).length;
  const rest = count < answers.length ? ` ${answers.length - count} NOT CONFIRMED.` : "";
  setText(byId("stop-count"), `Emergency stop: ${count} of ${answers.length} confirmed.${rest}`);
  setText(byId("stop-problem"), stop.problem ?? "");
}

function showPrompt(prompt) {
  if (prompt?.[0] !== shown.prompt) {
    Object.assign(shown, { prompt: prompt?.[0], promptSince: performance.now() });
    byId("prompt-reply").textContent = "";
  }
  byId("prompt").hidden = !prompt;
  byId("done").disabled = performance.now() - shown.promptSince < PROMPT_PAUSE_MS;
  setText(byId("prompt-words"), prompt ? `${prompt[1]}.` : "");
}

function showManual(obstacle, filter) {
  document.querySelector("#manual fieldset").disabled = Boolean(obstacle);
  const guard = filter === "off" ? "THE FILTER IS OFF. It" : "It goes through the filter, and";
  setText(byId("manual-help"), obstacle ?? `${guard} stands while this page is open. An empty field is left as it is.`);
}

function onSubmit(form, action, fields) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    const typed = () => JSON.stringify([...new FormData(form)]);
    const [before, output] = [typed(), form.querySelector("[role=status]")];
    showReply(output, { ok: true, message: "Sending…" });
    const reply = await act(action, { ...Object.fromEntries(new FormData(form)), ...fields() });
    showReply(output, reply);
    if (reply.ok && typed() === before) form.reset();
    form.ariaBusy = "false";
  };
}

byId("stop").onclick = pressStop;
addEventListener("keydown", (event) => {
  if (event.altKey && !event.ctrlKey && event.code === "KeyS") {
    event.preventDefault();
    if (!event.repeat) pressStop();
  } else if (event.key === "Escape") {
    closeClearCheck();
  }
});
byId("clear").onclick = () => {
  shown.clearing = shown.stop.number;
  byId("clear-reply").textContent = "";
  byId("clear-check").hidden = false;
  byId("keep").focus();
};
byId("keep").onclick = closeClearCheck;
byId("clear-now").onclick = async () => showReply(byId("clear-reply"), await act("clear", { number: shown.clearing }, 5000));
byId("done").onclick = async () => showReply(byId("prompt-reply"), await act("done", { number: shown.prompt }));
onSubmit(byId("manual"), "set-point", () => ({ inverter: view.inverter, units: byId("units").value }));
onSubmit(byId("note"), "note", () => ({}));
