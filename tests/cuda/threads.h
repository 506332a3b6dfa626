// Runs a CUDA kernel's own text on the CPU, with one real thread for each thread of a block.
// Usage: program BLOCKS THREADS ARGUMENT...  A pointer is given as a file, which is written back afterwards.
// A file that comes twice is one buffer.
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>
#include <math.h>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __noinline__
#define __shared__ static

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index gridDim, blockDim;

template <class To, class From> To same_bits(From x) { To y; std::memcpy(&y, &x, sizeof y); return y; }
inline int __float_as_int(float x) { return same_bits<int>(x); }
inline float __int_as_float(int x) { return same_bits<float>(x); }
inline int __double2hiint(double x) { return same_bits<long long>(x) >> 32; }
inline int __double2loint(double x) { return same_bits<long long>(x); }
inline double __hiloint2double(unsigned high, unsigned low) { return same_bits<double>(high * 0x100000000ull + low); }
inline long long __double_as_longlong(double x) { return same_bits<long long>(x); }
inline float from_float16(unsigned short bits) { return same_bits<_Float16>(bits); }
inline unsigned short to_float16(float x) { return same_bits<unsigned short>(_Float16(x)); }
inline int __ffs(unsigned x) { return __builtin_ffs(x); }

// It orders the processor's accesses, and no sanitizer sees it.
__attribute__((no_sanitize("thread"))) inline void fence() { std::atomic_thread_fence(std::memory_order_seq_cst); }

struct Barrier {
  unsigned size = 32;
  std::atomic<unsigned> arrived{0}, round{0};
  void wait() {
    const unsigned mine = round.load(std::memory_order_acquire);
    if (arrived.fetch_add(1, std::memory_order_acq_rel) + 1 == size) {
      arrived.store(0, std::memory_order_relaxed);
      round.store(mine + 1, std::memory_order_release);
    }
    while (round.load(std::memory_order_acquire) == mine) std::this_thread::yield();
  }
};
static Barrier block_barrier, warp_barriers[32];
inline void __syncthreads() { block_barrier.wait(); }

inline void __syncwarp() { warp_barriers[threadIdx.x / 32].wait(); }

// A shuffle or a vote orders no memory on a GPU, so these must not give ThreadSanitizer an order either.
static std::atomic<long long> slots[2][1024];  // two sets in turn, so that one meeting for each exchange is enough
static std::atomic<unsigned> arrivals[32];
static thread_local unsigned exchanges;
template <class T> const std::atomic<long long>* exchange(unsigned mask, T value) {
  if (mask != 0xFFFFFFFFu) std::abort();
  auto* warp = slots[exchanges++ % 2] + threadIdx.x / 32 * 32;
  long long bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  warp[threadIdx.x % 32].store(bits, std::memory_order_relaxed);
  fence();
  arrivals[threadIdx.x / 32].fetch_add(1, std::memory_order_relaxed);
  while (arrivals[threadIdx.x / 32].load(std::memory_order_relaxed) < 32 * exchanges) std::this_thread::yield();
  fence();
  return warp;
}
template <class T> T __shfl_sync(unsigned mask, T value, int lane, int width) {
  if (lane < 0 || lane >= width) std::abort();
  return same_bits<T>(exchange(mask, value)[threadIdx.x % 32 / width * width + lane].load(std::memory_order_relaxed));
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits, int width) {
  return __shfl_sync(mask, value, int(threadIdx.x % width) ^ bits, width);
}
inline unsigned __ballot_sync(unsigned mask, bool flag) {
  const auto* flags = exchange(mask, flag);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= unsigned(flags[lane].load(std::memory_order_relaxed)) << lane;
  return bits;
}
inline bool __any_sync(unsigned mask, bool flag) { return __ballot_sync(mask, flag); }

inline bool __syncthreads_or(bool flag) {
  static bool flags[1024];
  flags[threadIdx.x] = flag;
  __syncthreads();
  for (unsigned thread = 0; thread < blockDim.x; ++thread) flag |= flags[thread];
  __syncthreads();
  return flag;
}

template <class T> T argument(const char* text, std::vector<char>& buffer) {
  if constexpr (std::is_pointer_v<T>) return reinterpret_cast<T>(buffer.data());
  else return std::atoll(text);
}

inline int first_of(char** argv, int i) {
  int first = 3;
  while (std::strcmp(argv[first], argv[i])) ++first;
  return first;
}

template <class... Argument, std::size_t... I>
void call(void (*kernel)(Argument...), char** argv, std::vector<char>* buffers, std::index_sequence<I...>) {
  kernel(argument<Argument>(argv[3 + I], buffers[first_of(argv, 3 + I) - 3])...);
}

template <class... Argument> int launch(void (*kernel)(Argument...), int argc, char** argv) {
  if (argc != 3 + sizeof...(Argument)) return 2;
  const bool is_file[] = {std::is_pointer_v<Argument>...};
  std::vector<char> buffers[sizeof...(Argument)];  // of exactly the right size, for AddressSanitizer
  for (int i = 3; i < argc; ++i) {
    if (!is_file[i - 3]) continue;
    FILE* file = std::fopen(argv[i], "rb");
    std::fseek(file, 0, SEEK_END);
    buffers[i - 3].resize(std::ftell(file));
    std::rewind(file);
    if (buffers[i - 3].size() && std::fread(buffers[i - 3].data(), buffers[i - 3].size(), 1, file) != 1) return 3;
    std::fclose(file);
  }
  const unsigned blocks = gridDim.x = std::atoi(argv[1]);
  block_barrier.size = blockDim.x = std::atoi(argv[2]);
  std::vector<std::thread> threads;
  for (unsigned thread = 0; thread < block_barrier.size; ++thread)
    threads.emplace_back([&, thread] {
      threadIdx.x = thread;
      for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        call(kernel, argv, buffers, std::index_sequence_for<Argument...>{});
        block_barrier.wait();  // the next block reuses the shared memory
      }
    });
  for (auto& thread : threads) thread.join();
  for (int i = 3; i < argc; ++i) {
    if (!is_file[i - 3] || first_of(argv, i) < i) continue;
    FILE* file = std::fopen(argv[i], "wb");
    std::fwrite(buffers[i - 3].data(), buffers[i - 3].size(), 1, file);
    std::fclose(file);
  }
  return 0;
}
