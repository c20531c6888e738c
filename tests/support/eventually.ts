/** Repeats an assertion until it holds, for what happens a little later, such as a release. Throws its last failure. */
export async function eventually<T>(assertion: () => T | Promise<T>, seconds = 10): Promise<T> {
  const deadline = Date.now() + seconds * 1000;
  for (let pause = 2;; pause = Math.min(pause * 2, 20)) {
    try {
      return await assertion();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
