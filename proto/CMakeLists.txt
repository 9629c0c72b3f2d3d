find_package(Protobuf REQUIRED)

add_library(dormouse_proto STATIC)
foreach(name admin etcd peer)
  set(generated ${CMAKE_CURRENT_BINARY_DIR}/${name}.pb)
  add_custom_command(
    OUTPUT ${generated}.cc ${generated}.h
    COMMAND protobuf::protoc -I ${PROJECT_SOURCE_DIR} --cpp_out ${PROJECT_BINARY_DIR}
            ${CMAKE_CURRENT_SOURCE_DIR}/${name}.proto
    DEPENDS ${name}.proto)
  target_sources(dormouse_proto PRIVATE ${generated}.cc)
endforeach()
target_compile_options(dormouse_proto PRIVATE -w)
target_include_directories(dormouse_proto SYSTEM PUBLIC ${PROJECT_BINARY_DIR})
target_link_libraries(dormouse_proto PUBLIC protobuf::libprotobuf-lite)
