import { copyBytes } from "../../ffi/bytes.ts";
import { fuse_dirent, fuse_entry_out } from "../../ffi/fuse_protocol.ts";
import type { Snapshot } from "../state/snapshots.ts";
import type { DirectoryBuffer } from "../vfs/directories.ts";
import type { Entry } from "../vfs/entry.ts";
import type { StructWriter } from "./struct_writer.ts";

/** Packs the names of a READDIR, each after its entry in a READDIRPLUS. */
export class Dirents implements DirectoryBuffer {
  takesEntries = false;
  length = 0;
  #room = 0;
  /** The bytes before each name's record. */
  #lead = 0;

  constructor(private readonly writer: StructWriter) {}

  start(room: number, takesEntries: boolean): this {
    this.takesEntries = takesEntries;
    this.length = 0;
    this.#room = room;
    this.#lead = takesEntries ? fuse_entry_out.sizeof : 0;
    return this;
  }

  hasRoomFor(nameLength: number): boolean {
    return this.#endAfter(nameLength) <= this.#room;
  }

  add(listed: Snapshot, cookie: number, inoLow: number, inoHigh: number, entry: Entry | null): void {
    const { writer } = this;
    const at = this.length + this.#lead;
    if (entry) writer.entry(this.length, entry);
    else writer.zero(this.length, this.#lead);
    this.length = this.#endAfter(listed.nameLength);
    writer.halves(this.length - 8, 0, 0);
    writer.halves(at + fuse_dirent.ino, inoLow, inoHigh);
    writer.long(at + fuse_dirent.off, cookie);
    writer.int(at + fuse_dirent.namelen, listed.nameLength);
    writer.int(at + fuse_dirent.type, listed.type);
    copyBytes(listed.bytes, listed.nameStart, listed.nameLength, writer.bytes, at + fuse_dirent.name);
  }

  /** Records start at multiples of 8. */
  #endAfter(nameLength: number): number {
    return (this.length + this.#lead + fuse_dirent.name + nameLength + 7) & ~7;
  }
}
