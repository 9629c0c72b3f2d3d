// The checks of the log's and the set store's invariants end the process when they are broken.
#include "cache/store/store.h"
#include "tests/unit/harness.h"

namespace dormouse::testing::invariants {
namespace {

constexpr uint64_t kCacheId = 7;

// A log and a set store as recovery leaves them, before its first checkpoint. No thread runs.
class InvariantsDeathTest : public ::testing::Test {
 protected:
  InvariantsDeathTest() {
    GTEST_FLAG_SET(death_test_style, "threadsafe");  // earlier tests may have left threads
    log.replay({});
    EXPECT_OK(sets.replay({}));
  }

  static Batch zeroing(uint64_t sequence) {
    Record record = Record::describe(RecordKind::zero, {0, kPageBytes}, {});
    record.sequence = sequence;
    record.seal();
    return {{record}, {}};
  }

  const std::unique_ptr<Runtime> runtime = quiet_runtime();
  Medium ssd{{"ssd", "", 8 * MiB, 512}};
  CacheDevice device{*runtime, ssd.open(*runtime)};
  const Geometry geometry = *Geometry::plan(8 * MiB, kPageBytes, 64 * KiB, MiB);
  Log log{*runtime, LogArea(device, geometry), kCacheId, {}};
  SetStore sets{*runtime, device, geometry, kCacheId, {SetTable(geometry)}};
  const Range set{0, geometry.set_bytes};
  const Buffer image = Buffer::zeroed(geometry.set_bytes);
};

TEST_F(InvariantsDeathTest, NoFrameIsWrittenBeforeItsIncarnationIsStored) {
  EXPECT_DEATH(std::ignore = log.append(zeroing(1), 0), "check failed.*incarnation_stored_");
}

TEST_F(InvariantsDeathTest, TheLogSkipsNoRecord) {
  log.advance(log.next_marks());
  ASSERT_OK(log.append(zeroing(1), 0));
  EXPECT_DEATH(std::ignore = log.append(zeroing(3), 0), "check failed.*last_sequence");
}

TEST_F(InvariantsDeathTest, TheTailNeverMovesBack) {
  const LogMarks old = log.next_marks();
  log.advance(old);
  ASSERT_OK(log.write_flush_marker(0));
  log.advance(log.next_marks());
  EXPECT_DEATH(log.advance(old), "check failed.*stored.tail");
}

TEST_F(InvariantsDeathTest, APartOfABlockIsNeverStored) {
  ASSERT_TRUE(sets.allocate(set.begin, 0));
  EXPECT_DEATH(std::ignore = sets.store(set, image.span(), {{0, 512}}),
               "check failed.*block_bytes");
}

TEST_F(InvariantsDeathTest, AFillNeedsItsReservation) {
  const SetStore::Reservation reservation = sets.reserve(set, 0);
  ASSERT_OK(sets.fill({{reservation, set, image.span()}}));
  EXPECT_DEATH(std::ignore = sets.fill({{reservation, set, image.span()}}),
               "check failed.*reserved");
}

TEST_F(InvariantsDeathTest, ADirtySetKeepsItsSlot) {
  SetTable table(geometry);
  table.map(0, set.begin);
  table.mark(0, set, BlockState::dirty);
  EXPECT_DEATH(table.unmap(0), "check failed.*dirty");
  EXPECT_DEATH(table.add_free(0), "check failed.*mapped");
}

// A bulk set comes from the device, so one that makes no sense is an error and not a broken check.
TEST_F(InvariantsDeathTest, AnImpossibleBulkSetIsOnlyAnError) {
  SetStore other(*runtime, device, geometry, kCacheId, {SetTable(geometry)});
  const BulkSet beyond_the_slots{set, static_cast<Slot>(geometry.set_count),
                                 std::vector<uint32_t>(geometry.blocks_per_set())};
  EXPECT_TRUE(other.replay({beyond_the_slots}).is(Fault::corrupt));
}

}  // namespace
}  // namespace dormouse::testing::invariants
