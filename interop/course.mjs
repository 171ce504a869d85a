// A cmi5 course that completes immediately. @xapi/cmi5 reads the launch parameters from the page's
// URL.
/* global Cmi5 */
let outcome = "finished";
try {
  const course = new Cmi5();
  await course.initialize();
  await course.complete();
  await course.terminate();
} catch (error) {
  outcome = String(error);
}
await fetch("/result", { method: "POST", body: JSON.stringify(outcome) });
