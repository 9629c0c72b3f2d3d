add_library(simulation_main OBJECT saboteur.cc simulation.cc)
target_link_libraries(simulation_main PUBLIC dormouse_test_support)

add_executable(dormouse-simulation)
target_link_libraries(dormouse-simulation PRIVATE simulation_main)
add_test(NAME simulation COMMAND dormouse-simulation 600)

# Proof that the simulation can fail: each mutant has one safeguard cut out of a copy of one file,
# whose object then stands in for the library's, and must be caught.
function(add_mutant name file safeguard replacement)
  set(original ${PROJECT_SOURCE_DIR}/${file})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  set_property(SOURCE ${original} TARGET_DIRECTORY dormouse_replication PROPERTY SKIP_UNITY_BUILD_INCLUSION ON)
  file(READ ${original} source)
  string(REPLACE "${safeguard}" "${replacement}" mutated "${source}")
  if(mutated STREQUAL source)
    message(FATAL_ERROR "${file} no longer has \"${safeguard}\"; update the mutant ${name}")
  endif()
  file(CONFIGURE OUTPUT mutant-${name}.cc CONTENT "@mutated@" @ONLY)
  add_executable(mutant-${name} ${CMAKE_CURRENT_BINARY_DIR}/mutant-${name}.cc)
  target_compile_options(mutant-${name} PRIVATE -w)
  target_link_libraries(mutant-${name} PRIVATE simulation_main)
  add_test(NAME simulation-catches-${name} COMMAND mutant-${name} 3000 1 mutant)
  set_tests_properties(simulation-catches-${name} PROPERTIES
                       PASS_REGULAR_EXPRESSION "FAILED: (two writers|read from node|after a drain)")
endfunction()

if(NOT DORMOUSE_SANITIZE)
  add_mutant(no-epoch-check replication/role/rules.cc "epoch_of(giver) > epoch_of(taker)" "true")
  add_mutant(no-in-sync-check replication/role/rules.cc "includes(members, own.node())" "true")
  add_mutant(no-wait-for-peer replication/session/dispatcher.cc "gate_.serves_unmirrored(term)" "true")
  add_mutant(no-blocking-wait-for-peer replication/session/gate.cc "serves_unmirrored(write.term)" "true")
  add_mutant(no-read-lease replication/session/gate.cc "context_.runtime.now() < until" "true")
endif()
