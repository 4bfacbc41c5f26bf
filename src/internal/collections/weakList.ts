/** A set that can be listed, and keeps none of its members alive. */
export class WeakList<T extends object> {
  private readonly members = new WeakSet<T>()
  private refs: Array<WeakRef<T>> = []
  private pruneAt = 16

  add(member: T): void {
    if (this.members.has(member)) return
    this.members.add(member)
    if (this.refs.push(new WeakRef(member)) < this.pruneAt) return
    this.refs = this.refs.filter((ref) => ref.deref() !== undefined)
    this.pruneAt = 2 * this.refs.length + 16
  }

  list(): Array<T> {
    return this.refs.flatMap((ref) => ref.deref() ?? [])
  }
}
