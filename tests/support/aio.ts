/**
 * Asynchronous writes, for scripts that `python` runs.
 *
 * @module
 */
const [IO_SETUP, IO_SUBMIT, IO_GETEVENTS] = Deno.build.arch === "x86_64" ? [206, 209, 208] : [0, 2, 4];
const IOCB_CMD_PWRITE = 1;

/** Defines `aio_write(fd, data, flags)`, which submits one write at offset 0 and waits until all of it is done. */
export const AIO_WRITE = `import ctypes, struct
libc, long, context = ctypes.CDLL(None), ctypes.c_long, ctypes.c_ulong(0)
def aio_write(fd, data, flags=0):
    assert context.value or libc.syscall(${IO_SETUP}, 1, ctypes.byref(context)) == 0
    source, event = ctypes.create_string_buffer(data), ctypes.create_string_buffer(32)
    fields = 0, 0, flags, ${IOCB_CMD_PWRITE}, 0, fd, ctypes.addressof(source), len(data), 0, 0, 0, 0
    iocb = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", *fields))
    assert libc.syscall(${IO_SUBMIT}, context, long(1), ctypes.byref(ctypes.c_void_p(ctypes.addressof(iocb)))) == 1
    assert libc.syscall(${IO_GETEVENTS}, context, long(1), long(1), event, None) == 1
    assert struct.unpack("QQqq", event.raw)[2] == len(data)
`;
