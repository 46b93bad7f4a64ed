# libyang's crate always asks CMake for a release build. The demo names this toolchain file to build it unoptimised.
set(CMAKE_C_FLAGS_RELEASE "-O0 -DNDEBUG" CACHE STRING "")
