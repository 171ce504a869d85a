// A cmi5 course that completes at once. @xapi/cmi5 reads its launch from the page's address.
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
