file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_executable(dormouse-fuzz ${sources})
target_link_libraries(dormouse-fuzz PRIVATE dormouse_test_support dormouse_nbd)
target_link_options(dormouse-fuzz PRIVATE -fsanitize=fuzzer)
