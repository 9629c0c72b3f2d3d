pkg_check_modules(CACHE_LIBS REQUIRED IMPORTED_TARGET libisal libnbd liburcu-bp liburing)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_library(dormouse_cache STATIC ${sources})
target_include_directories(dormouse_cache PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(dormouse_cache PUBLIC fmt::fmt Threads::Threads PRIVATE PkgConfig::CACHE_LIBS)
