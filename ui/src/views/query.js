// A query: what it would ask of the routers, and then its live values.

import { change, isRunning, linkHere, param, setRunning } from "../address.js";
import { h, redraw } from "../dom.js";
import { sentence } from "../format.js";
import { load, stateOf } from "../resources.js";
import { promql, subscriptionEntry, watchCommand } from "../snippets.js";
import { watch } from "../watch.js";
import { failure, notice, section, select, waiting } from "../widgets.js";
import { devicesBox, globs } from "./devices-box.js";
import { planSection } from "./plan.js";
import { queryBox } from "./query-box.js";
import { resultSections } from "./results.js";

const PERIODS = ["1s", "2s", "5s", "10s", "30s", "60s"];
const EXAMPLES = [
  ["interface.io", "Traffic, in and out"],
  ["optics.rx_power", "The light that each optic receives"],
  ["interface.errors or interface.discards", "Packets that are lost"],
  ["bgp.session_up", "Which BGP sessions are up"],
  ["cpu.utilization or memory.utilization", "How busy the routers are"],
  ["ietf:loss", "Every leaf that counts a loss, by its inferred tag"],
];

function examples() {
  const example = (/** @type {string[]} */ [q, meaning]) =>
    h("a.result", { href: linkHere({ q }) }, h("code", {}, h("b", {}, q)), h("span.muted", {}, meaning));
  return section(
    "Start with a question",
    h("span.muted", {}, "no router is asked until you run it"),
    h("div.results", {}, EXAMPLES.map(example)),
    h(
      "p.muted",
      {},
      "Join metrics and tags with ",
      h("code", {}, "and"),
      ", ",
      h("code", {}, "or"),
      " and ",
      h("code", {}, "not"),
      ". Pick devices with ",
      h("code", {}, "label(site=ams)"),
      ". A query that starts with a slash is an XPath.",
    ),
  );
}

/**
 * @param {import("../snippets.js").Question} question
 * @param {Plan} plan
 */
function copySection(question, plan) {
  const copied = stateOf("copied", { text: "" });
  const receiver = load("pipeline").data?.receivers[0]?.name ?? "NAME";
  const forms = [
    {
      name: "subscription",
      title: "Subscription",
      text: subscriptionEntry(question, receiver),
      note: "Add this to the settings, and send the broker SIGHUP.",
    },
    {
      name: "command",
      title: "Command",
      text: watchCommand(question),
      note: "Add --server if the broker's gRPC listener is not on this host's port 57400.",
    },
    {
      name: "promql",
      title: "PromQL",
      text: promql(question, plan),
      note: 'Each line is one query, for a receiver with names = "common". Keys in a path are not carried over.',
    },
  ];
  const chosen = forms.find(({ name }) => name === param("copy")) ?? forms[0];
  const copy = async () => {
    // Only a page that came over TLS or from loopback may write to the clipboard. On another, the text is just selected.
    getSelection()?.selectAllChildren(/** @type {Element} */ (document.getElementById("snippet")));
    await navigator.clipboard?.writeText(chosen.text).then(
      () => (copied.text = chosen.text),
      () => {},
    );
    redraw();
  };
  const tab = (/** @type {typeof chosen} */ own) =>
    h(
      "button",
      { onclick: () => change({ copy: own.name }, "typed"), "aria-pressed": String(own === chosen) },
      own.title,
    );
  return section(
    "Keep it",
    h("div.segments", { role: "group", "aria-label": "The form to copy" }, forms.map(tab)),
    h("pre", { id: "snippet" }, chosen.text),
    h(
      "div.toolbar",
      {},
      h("button", { onclick: copy }, copied.text === chosen.text ? "Copied" : "Copy"),
      h("span.muted", {}, chosen.note),
    ),
  );
}

/** @param {import("../api.js").ApiError} error */
function refusal(error) {
  const period = error.leastPeriod;
  if (period)
    return notice("bad", sentence(error.message), " ", h("a", { href: linkHere({ period }) }, `Use ${period}`), ".");
  return [400, 404].includes(error.status)
    ? notice("bad", sentence(error.message.replace(/ \(column \d+ of the query\)$/, "")))
    : failure(error);
}

/** @param {Session} session */
function questionOf(session) {
  return { q: param("q"), device: globs(), period: param("period") || (session.is_simulated ? "2s" : "10s") };
}

/** @param {Session} session */
export function queryView(session) {
  const question = questionOf(session);
  const key = JSON.stringify(question);
  const planned = question.q.trim() ? load("plan", question, { delay: 200, every: 15_000 }) : null;
  const plan = planned?.isCurrent ? planned.data : null;
  // A query runs only once its plan is shown. One that asks for a bulk list takes the button, and not just Enter.
  const canRun = plan?.selections.some((selection) => selection.leaf_count > 0) ?? false;
  const isHeavy = plan?.requests?.some((group) => group.bulk_lists.length > 0) ?? false;
  const error = planned?.isCurrent ? planned.error : null;
  // Enter may come before the plan, and then waits for it.
  const entered = stateOf("entered", { key: "" });
  if (entered.key === key && canRun && !isHeavy) setRunning(key);
  if (entered.key !== key || planned?.isCurrent) entered.key = "";
  const live = isRunning(key) ? watch(question) : null;
  const isOfQuery = error?.status === 400 && !error.leastPeriod;
  const { box, isCompleting } = queryBox(isOfQuery ? error : null, () => {
    // Enter may also come in the same frame as the last letter, which this drawing has not seen.
    entered.key = JSON.stringify(questionOf(session));
    redraw();
  });
  return [
    h("div.title", {}, h("h1", {}, "Query")),
    h(
      "div.toolbar.large",
      {},
      box,
      devicesBox(),
      select(
        "Period",
        question.period,
        PERIODS.map((period) => [period, `every ${period}`]),
        (period) => {
          change({ period });
          if (live) setRunning(JSON.stringify({ ...question, period }));
        },
      ),
      h(
        `button.run${live ? "" : ".primary"}`,
        { onclick: () => setRunning(live ? null : key), disabled: !live && !canRun },
        live ? "Stop" : isHeavy ? "Run anyway" : "Run",
      ),
    ),
    error && !isCompleting && refusal(error),
    !planned && examples(),
    planned && !planned.data && !planned.isCurrent && !planned.error && waiting("Planning…"),
    live && resultSections(live, session),
    planned?.data &&
      h(
        "div.stack",
        { "aria-busy": String(!plan) },
        planSection(planned.data, Boolean(live)),
        plan && canRun && copySection(question, plan),
      ),
  ];
}
