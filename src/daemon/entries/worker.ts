import { runWorker } from "../worker.ts";

runWorker(JSON.parse((globalThis as { name?: string }).name!));
