/* PyFR 2 and 3 call libxsmm by names that are newer than Debian's 1.17. These hand the calls on to its own kernels. */
#include <libxsmm.h>
#include <stdlib.h>

typedef struct {
  libxsmm_dfsspmdm* wide;
  libxsmm_sfsspmdm* narrow;
} Kernel;

void* libxsmm_fsspmdm_create(int is_single, int m, int n, int k, int lda, int ldb, int ldc, const void* alpha,
                             const void* beta, const void* a, int streams, void* timer) {
  Kernel* kernel = calloc(1, sizeof *kernel);
  if (is_single)
    kernel->narrow = libxsmm_sfsspmdm_create(m, n, k, lda, ldb, ldc, *(float*)alpha, *(float*)beta, streams, a);
  else
    kernel->wide = libxsmm_dfsspmdm_create(m, n, k, lda, ldb, ldc, *(double*)alpha, *(double*)beta, streams, a);
  return kernel->wide || kernel->narrow ? kernel : NULL;
}

void libxsmm_fsspmdm_execute(const Kernel* kernel, const void* b, void* c) {
  kernel->wide ? libxsmm_dfsspmdm_execute(kernel->wide, b, c) : libxsmm_sfsspmdm_execute(kernel->narrow, b, c);
}

void libxsmm_fsspmdm_destroy(Kernel* kernel) {
  kernel->wide ? libxsmm_dfsspmdm_destroy(kernel->wide) : libxsmm_sfsspmdm_destroy(kernel->narrow);
  free(kernel);
}
