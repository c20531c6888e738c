import { roleDescriptors } from "../roles.ts";
import { runSupervisor } from "../supervisor.ts";

await runSupervisor(roleDescriptors()[0]);
