pkg_check_modules(REPLICATION_LIBS REQUIRED IMPORTED_TARGET libcurl libibverbs librdmacm openssl)
find_package(nlohmann_json REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_library(dormouse_replication STATIC ${sources})
target_link_libraries(dormouse_replication PUBLIC dormouse_cache dormouse_proto
                      PRIVATE PkgConfig::REPLICATION_LIBS nlohmann_json::nlohmann_json)
if(DORMOUSE_SANITIZE STREQUAL thread)
  # Asio's fences order its own queues, which no two of our threads share.
  target_compile_options(dormouse_replication PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-tsan>)
endif()
