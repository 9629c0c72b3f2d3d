#include "cache/engine/components.h"

namespace dormouse {

Components::Components(std::unique_ptr<Store> recovered, std::unique_ptr<PageCache> page_cache,
                       bool shared_disks)
    : store(std::move(recovered)),
      pages(std::move(page_cache)),
      page_locks(store->runtime),
      activity(store->runtime),
      cleaner(*store, activity),
      compactor(*store, cleaner),
      committer(*store, compactor, cleaner),
      writes(*store, *pages, page_locks, activity, cleaner, compactor, committer),
      filler(*store, cleaner.floor() / 2, [this] { cleaner.wake_if_short_of_sets(); }),
      reader(*store, filler),
      ssd_hits(*store, *pages, page_locks, activity),
      write_back(*store, committer, compactor, cleaner),
      monitor(*store, shared_disks,
              [this] {
                compactor.retry_soon();
                cleaner.wake_if_short_of_sets();
              }),
      spindles(*store, activity, write_back, filler),
      reads(*store, *pages, page_locks, activity, ssd_hits, reader, filler, cleaner.floor(),
            [this](const Volume& volume, Range range) { spindles.of(volume).note_miss(range); }),
      io(store->runtime, *this) {
  store->read_from_memory = [this](Range range, std::optional<uint64_t> position,
                                   MutableBytes out) {
    return reads.read_pages_if_newest(range, position, out);
  };
  for (Volume* volume : store->volumes.all()) spindles.add(volume->disk.spindle());
}

void LocalIo::submit(const IoRequest& request, IoCompletion& completion) {
  if (request.operation == IoOperation::read) return submit_read(request, completion);
  const bool is_plain_write =
      request.operation == IoOperation::write && !request.fua && request.mirror == nullptr;
  if (is_plain_write && parts_.writes.try_write(request.range, request.data))
    return completion.complete({});
  execute_on_worker(request, completion);
}

void LocalIo::submit_read(const IoRequest& request, IoCompletion& completion) {
  if (parts_.reads.try_read(request.range, request.buffer)) return completion.complete({});
  const auto done = [this, request, &completion](bool served) {
    served ? completion.complete({}) : execute_on_worker(request, completion);
  };
  if (!parts_.ssd_hits.start(request.range, request.buffer, done))
    execute_on_worker(request, completion);
}

void LocalIo::unplug() { parts_.ssd_hits.submit(); }

void LocalIo::execute_on_worker(const IoRequest& request, IoCompletion& completion) {
  unplug();  // the job may have to wait for a read that is being held back
  workers_.run(volume_of(request.range.begin),
               [this, request, &completion] { completion.complete(execute(request)); });
}

Status LocalIo::execute(const IoRequest& request) {
  switch (request.operation) {
    case IoOperation::read:
      return parts_.reads.read(request.range, request.buffer);
    case IoOperation::write:
      TRY(parts_.writes.write(request.range, request.data, request.mirror));
      return request.fua ? parts_.committer.sync() : Status();
    case IoOperation::zero:
      TRY(parts_.writes.zero(request.range, request.may_unmap ? RecordKind::hole : RecordKind::zero,
                             request.mirror));
      return request.fua ? parts_.committer.sync() : Status();
    case IoOperation::flush:
      return parts_.committer.sync();
    case IoOperation::block_status:
      *request.allocated = parts_.reader.data_in(request.range);
      return {};
    case IoOperation::prefetch:
      return parts_.reads.prefetch(request.range);
  }
  return fail(Fault::invalid, "unknown operation");
}

}  // namespace dormouse
