import { roleDescriptors } from "../roles.ts";
import { runServer } from "../server.ts";

const [device, state, channel] = roleDescriptors();
await runServer({ device, state, channel });
