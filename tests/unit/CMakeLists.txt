file(GLOB sources CONFIGURE_DEPENDS *.cc ../fuzz/nbd_exchange.cc)
if(DORMOUSE_SANITIZE STREQUAL thread)
  # The other tests run on one thread.
  set(sources threads_test.cc)
endif()
add_executable(dormouse-unit-tests ${sources})
target_link_libraries(dormouse-unit-tests PRIVATE dormouse_test_support dormouse_nbd GTest::gtest_main)
# Tests spend their time in the product, and compile twice as fast like this.
target_compile_options(dormouse-unit-tests PRIVATE -O0 -Wno-dangling-else)

include(GoogleTest)
gtest_discover_tests(dormouse-unit-tests DISCOVERY_MODE PRE_TEST NO_PRETTY_VALUES PROPERTIES TIMEOUT 600)
