# Which folder may include which. The build runs this script first, and stops at a violation.
#
# usage: cmake -DTREE=SOURCE_DIRECTORY -P layers.cmake
cmake_minimum_required(VERSION 3.22)

# From the bottom up. A file may include from its own folder and from the lines above its own.
# Folders on one line may not include each other.
set(layers
    "cache/base"
    "cache/device"
    "cache/dram cache/ring cache/hdd"
    "cache/ssd cache/model"
    "cache/volume"
    "cache/api cache/store"
    "cache/reclaim cache/binding"
    "cache/write cache/read cache/recovery"
    "cache/writeback"
    "cache/engine"
    "proto"
    "replication/link"
    "replication/mirror replication/arbiter"
    "replication/session"
    "replication/role"
    "server/config server/protocol server/process"
    "server/tls server/trace server/relay"
    "server/nbd server/storage server/monitor"
    "server/gateway server/node"
    "server/frontend server/control"
    "server/plugin server/builtin"
    "server/scratch server/replay server/check"
    "server/drill"
    "server/command")

# All of cache/ that code outside it may include: the engine's interfaces, the libraries below the
# engine, and the plain types that the interfaces use.
set(public_cache_headers
    "^cache/(api|base|device|model)/"
    "^cache/volume/volume[.]h$"
    "^cache/ring/record[.]h$"
    "^cache/hdd/(fingerprint|power_driver|scsi|sleep_policy|spindle)[.]h$")

set(rank 0)
foreach(line IN LISTS layers)
  math(EXPR rank "${rank} + 1")
  string(REPLACE " " ";" folders "${line}")
  foreach(folder IN LISTS folders)
    set(rank_of_${folder} ${rank})
  endforeach()
endforeach()
list(JOIN public_cache_headers "|" public_cache_headers)

file(GLOB_RECURSE sources RELATIVE ${TREE} ${TREE}/cache/*.h ${TREE}/cache/*.cc ${TREE}/replication/*.h
     ${TREE}/replication/*.cc ${TREE}/server/*.h ${TREE}/server/*.cc)
foreach(source IN LISTS sources)
  cmake_path(GET source PARENT_PATH own)
  if(NOT DEFINED rank_of_${own})
    message(SEND_ERROR "${source}: its folder has no line in layers.cmake")
    continue()
  endif()
  file(STRINGS ${TREE}/${source} includes REGEX "^#include \"[^\"]*/")
  foreach(include IN LISTS includes)
    string(REGEX REPLACE "^#include \"([^\"]*)\".*" "\\1" header "${include}")
    cmake_path(GET header PARENT_PATH other)
    if(other STREQUAL own)
      continue()
    elseif(NOT DEFINED rank_of_${other} OR NOT rank_of_${other} LESS rank_of_${own})
      message(SEND_ERROR "${source} includes ${header}, which is not below it; see layers.cmake")
    elseif(header MATCHES "^cache/" AND NOT source MATCHES "^cache/" AND NOT header MATCHES "${public_cache_headers}")
      message(SEND_ERROR "${source} includes ${header}, which is inside the engine; use cache/api/")
    endif()
  endforeach()
endforeach()
