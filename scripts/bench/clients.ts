const workers: Worker[] = [];

/** Runs the mixed workload in each directory at once, on a thread each, and returns the rounds that they made in all. */
export async function runClients(directories: string[], milliseconds: number): Promise<number> {
  const rounds = await Promise.all(directories.map((directory, index) => {
    const worker = workers[index] ??= new Worker(new URL("client.ts", import.meta.url), { type: "module" });
    return new Promise<number>((resolve, reject) => {
      worker.onmessage = (event) => resolve(event.data);
      worker.onerror = (event) => {
        event.preventDefault();
        reject(new Error(event.message));
      };
      worker.postMessage({ directory, milliseconds });
    });
  }));
  return rounds.reduce((sum, each) => sum + each);
}
