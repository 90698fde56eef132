# Builds the emulated driver, and installs the wheels that it and compile.py need. OUT is where.
DEVICE := ../../kernels/src/cuda/device
PTX := ../../kernels/src/cuda/ptx
HEADERS := $(wildcard emulator/*.h) Makefile
RUNTIME := $(OUT)/wheels/nvidia-cuda-runtime-cu12

CXXFLAGS := -std=c++20 -O2 -mavx2 -mfma -fPIC -fno-strict-aliasing -ffp-contract=off \
	-fno-math-errno -fvisibility=hidden -Wall -Wno-unknown-pragmas -Wno-parentheses
# The compiler calls a hook at each load and store, and memory.cpp has those hooks.
CHECKED := -fsanitize=thread,bounds --param=tsan-instrument-func-entry-exit=0 -Iemulator -I$(DEVICE)

KERNELS := $(patsubst $(DEVICE)/%.cu,$(OUT)/%.kernels.o,$(wildcard $(DEVICE)/*.cu))
PARTS := $(patsubst emulator/%.cpp,$(OUT)/%.o,$(wildcard emulator/*.cpp))

$(OUT)/lib/libcuda.so: $(PARTS) $(KERNELS) $(OUT)/planted.o
	mkdir -p $(@D)
	$(CXX) -shared -Wl,-Bsymbolic,-z,defs,-z,nodelete $^ -o $@.new
	mv $@.new $@

$(OUT)/%.o: emulator/%.cpp $(HEADERS) | $(RUNTIME)
	$(CXX) $(CXXFLAGS) -isystem $(RUNTIME)/nvidia/cuda_runtime/include -c $< -o $@

# A file's kernels are the entries of its PTX.
$(OUT)/%.kernels.o: $(DEVICE)/%.cu $(PTX)/%.ptx $(wildcard $(DEVICE)/*.cuh) $(HEADERS)
	sed -n 's/^.visible .entry \(\w*\).*/EXPORT(\1)/p' $(PTX)/$*.ptx \
		| $(CXX) $(CXXFLAGS) $(CHECKED) -include $< -x c++ -c - -o $@

$(OUT)/planted.o: emulator/planted.cu $(DEVICE)/prelude.cuh $(HEADERS)
	$(CXX) $(CXXFLAGS) $(CHECKED) -x c++ -c $< -o $@

$(OUT)/wheels/%: requirements.txt
	rm -rf $@ $@.new
	python3 -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
		--no-deps --no-compile --constraint requirements.txt --target $@.new $*
	mv $@.new $@

.SECONDARY:
