find_package(nlohmann_json REQUIRED)
find_package(spdlog REQUIRED)
find_package(tomlplusplus REQUIRED)
pkg_check_modules(NBDKIT REQUIRED nbdkit)
pkg_check_modules(SERVER_LIBS REQUIRED IMPORTED_TARGET cpp-httplib gnutls libnbd prometheus-cpp-core)

# Where nbdkit looks, but under our own prefix.
pkg_get_variable(nbdkit_plugins nbdkit plugindir)
file(RELATIVE_PATH plugin_dir ${NBDKIT_PREFIX} ${nbdkit_plugins})

# The library holds what the plugin, the command and the tests share.
file(GLOB sources CONFIGURE_DEPENDS config/*.cc frontend/*.cc monitor/*.cc node/*.cc process/*.cc protocol/*.cc
     relay/*.cc storage/*.cc tls/*.cc trace/*.cc)
add_library(dormouse_server STATIC ${sources})
# The status page is compiled in, as a raw string literal.
file(READ monitor/page.html page)
file(CONFIGURE OUTPUT status_page.inc CONTENT "R\"html(@page@)html\"\n" @ONLY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS monitor/page.html)
target_include_directories(dormouse_server PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_compile_definitions(dormouse_server PUBLIC DORMOUSE_VERSION="${PROJECT_VERSION}")
target_link_libraries(dormouse_server PUBLIC dormouse_replication nlohmann_json::nlohmann_json PkgConfig::SERVER_LIBS
                      PRIVATE spdlog::spdlog tomlplusplus::tomlplusplus)

file(GLOB sources CONFIGURE_DEPENDS nbd/*.cc)
add_library(dormouse_nbd STATIC ${sources})
target_link_libraries(dormouse_nbd PUBLIC dormouse_server)
if(DORMOUSE_SANITIZE STREQUAL thread)
  # Asio's fences add nothing to the mutex that guards its queue.
  target_compile_options(dormouse_nbd PUBLIC $<$<CXX_COMPILER_ID:GNU>:-Wno-tsan>)
endif()

file(GLOB sources CONFIGURE_DEPENDS plugin/*.cc)
add_library(nbdkit-dormouse-plugin MODULE ${sources})
set_target_properties(nbdkit-dormouse-plugin PROPERTIES PREFIX "")
target_link_libraries(nbdkit-dormouse-plugin PRIVATE dormouse_server ${CMAKE_DL_LIBS})
# Never unloaded: nbdkit's own calls have been redirected into it.
target_link_options(nbdkit-dormouse-plugin PRIVATE -Wl,-z,nodelete)

file(GLOB sources CONFIGURE_DEPENDS builtin/*.cc check/*.cc command/*.cc control/*.cc drill/*.cc gateway/*.cc
     replay/*.cc scratch/*.cc)
add_executable(dormouse ${sources})
target_compile_definitions(dormouse PRIVATE DORMOUSE_PLUGIN_DIR="${plugin_dir}")
target_link_libraries(dormouse PRIVATE dormouse_nbd)
add_dependencies(dormouse nbdkit-dormouse-plugin)

install(TARGETS dormouse)
install(TARGETS nbdkit-dormouse-plugin LIBRARY DESTINATION ${plugin_dir})
