find_package(benchmark REQUIRED)

add_executable(dormouse-bench-hits hits.cc)
target_link_libraries(dormouse-bench-hits PRIVATE dormouse_cache benchmark::benchmark)

add_executable(dormouse-bench-modelled modelled.cc)
target_link_libraries(dormouse-bench-modelled PRIVATE dormouse_cache)

add_executable(dormouse-bench-replacement replacement.cc)
target_link_libraries(dormouse-bench-replacement PRIVATE dormouse_server)
