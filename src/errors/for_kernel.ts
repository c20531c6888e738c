/** What the kernel can take as the failure of a request. */
import { Errno, type Failure } from "../../ffi/errno.ts";

/** Numbers from here on are the kernel's own. It refuses a reply that has one, and the caller waits for ever. */
const ERESTARTSYS = 512;
/** One of those, which NFS lets out. */
const ENOTSUPP = 524;

/** A branch's failure as the pool's. After ENOSYS the kernel would never send the operation again, for any branch. */
export function forKernel(failure: Failure): Failure {
  if (failure === Errno.ENOSYS || failure === -ENOTSUPP) return Errno.EOPNOTSUPP;
  return failure <= -ERESTARTSYS ? Errno.EIO : failure;
}
