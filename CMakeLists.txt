cmake_minimum_required(VERSION 3.22)
project(dormouse VERSION 0.1.0 LANGUAGES CXX)

option(DORMOUSE_TESTS "Build the tests and benchmarks" OFF)
option(DORMOUSE_WERROR "Treat warnings as errors" OFF)
# Most of a compilation goes on headers, so this is about three times as fast.
option(CMAKE_UNITY_BUILD "Compile several source files at once" ON)
set(DORMOUSE_SANITIZE "" CACHE STRING "A value for -fsanitize=, such as thread")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

find_program(CCACHE ccache)
if(CCACHE)
  # With a base directory, another checkout reuses this one's objects.
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 ${CCACHE})
endif()

add_compile_options(-Wall -Wextra -Wshadow -Wconversion -Wno-missing-field-initializers
                    $<$<CXX_COMPILER_ID:Clang>:-Wthread-safety> $<$<BOOL:${DORMOUSE_WERROR}>:-Werror>)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  add_compile_options(-Wno-restrict) # false alarms inside std::string (GCC bug 105329)
endif()
if(DORMOUSE_SANITIZE)
  add_compile_options(-fsanitize=${DORMOUSE_SANITIZE} -fno-sanitize-recover=all -O1 -g1 -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${DORMOUSE_SANITIZE})
endif()

if(DORMOUSE_SANITIZE MATCHES address AND CMAKE_CXX_COMPILER_ID STREQUAL Clang)
  set(DORMOUSE_FUZZ ON)
  add_compile_options(-fsanitize=fuzzer-no-link -fno-sanitize-coverage=trace-cmp)
endif()
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(fmt REQUIRED)

add_custom_target(check_layers COMMAND ${CMAKE_COMMAND} -DTREE=${PROJECT_SOURCE_DIR} -P
                                       ${PROJECT_SOURCE_DIR}/layers.cmake)

add_subdirectory(cache)
add_dependencies(dormouse_cache check_layers)
add_subdirectory(proto)
add_subdirectory(replication)
add_subdirectory(server)
add_subdirectory(deploy)
if(DORMOUSE_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
