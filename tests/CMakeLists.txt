find_package(GTest REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS support/*.cc)
add_library(dormouse_test_support STATIC ${sources})
target_link_libraries(dormouse_test_support PUBLIC dormouse_replication)

add_subdirectory(unit)
if(NOT DORMOUSE_SANITIZE STREQUAL thread)
  add_subdirectory(bench)
  add_subdirectory(simulation)
endif()
if(DORMOUSE_FUZZ)
  add_subdirectory(fuzz)
endif()
