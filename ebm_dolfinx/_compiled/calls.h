/* How a twin takes its arguments and makes its results. An error leaves it at once, and all that it
   has held is then released. */

#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <math.h>
#include <numpy/arrayobject.h>
#include <setjmp.h>
#include <stdint.h>
#include <string.h>

/* Enough for a dozen iterations of the chord method. */
#define MOST_HELD 64

typedef struct {
  PyObject *const *next, *const *end, *held[MOST_HELD];
  int count;
  jmp_buf failed;
} Call;

/* A contiguous array of any shape, as rows that are as wide as its last axis. */
typedef struct {
  union { double *at; int64_t *indices; int32_t *narrow; npy_bool *flags; };
  npy_intp rows, width, size;
  PyObject *object;
} Table;

static void require(Call *call, int holds) {
  if (holds) return;
  if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the arguments do not fit together");
  longjmp(call->failed, 1);
}

static npy_intp checked(Call *call, int64_t place, npy_intp width) {
  require(call, place >= 0 && place < width);
  return place;
}

/* Takes over a new reference. */
static PyObject *hold(Call *call, PyObject *object) {
  if (call->count == MOST_HELD) Py_CLEAR(object);
  require(call, object != NULL);
  return call->held[call->count++] = object;
}

static void release_to(Call *call, int count) {
  while (call->count > count) Py_DECREF(call->held[--call->count]);
}

static Table table_of(Call *call, PyObject *object, int type) {
  PyArrayObject *array = (PyArrayObject *)object;
  if (!(PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array))) {
    object = hold(call, PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY));
    array = (PyArrayObject *)object;
  }
  int axes = PyArray_NDIM(array);
  npy_intp rows = 1, width = axes ? PyArray_DIM(array, axes - 1) : 1;
  for (int i = 0; i < axes - 1; i++) rows *= PyArray_DIM(array, i);
  return (Table){{PyArray_DATA(array)}, rows, width, rows * width, object};
}

static PyObject *next_object(Call *call) {
  require(call, call->next < call->end);
  return *call->next++;
}

/* Passes over the next argument if it is None. */
static int is_given(Call *call) {
  if (call->next < call->end && *call->next != Py_None) return 1;
  call->next += call->next < call->end;
  return 0;
}

static double next_number(Call *call) {
  double number = PyFloat_AsDouble(next_object(call));
  require(call, number != -1 || !PyErr_Occurred());
  return number;
}

static Table next_of(Call *call, int type) { return table_of(call, next_object(call), type); }
static Table next_table(Call *call) { return next_of(call, NPY_DOUBLE); }

/* One that must have at least this many entries. */
static Table next_sized(Call *call, int type, npy_intp size) {
  Table table = next_of(call, type);
  require(call, table.size >= size);
  return table;
}

static Table new_table(Call *call, npy_intp rows, npy_intp width) {
  npy_intp shape[] = {rows, width};
  return table_of(call, hold(call, PyArray_SimpleNew(2, shape, NPY_DOUBLE)), NPY_DOUBLE);
}

static Table new_vector(Call *call, npy_intp size) {
  return table_of(call, hold(call, PyArray_SimpleNew(1, &size, NPY_DOUBLE)), NPY_DOUBLE);
}

/* With as many rows as another, and flat if that is. */
static Table new_like(Call *call, Table other, npy_intp width) {
  int is_flat = PyArray_NDIM((PyArrayObject *)other.object) == 1;
  return is_flat ? new_vector(call, width) : new_table(call, other.rows, width);
}

static Table zeroed(Table table) {
  memset(table.at, 0, table.size * sizeof(double));
  return table;
}

static PyObject *new_number(Call *call, double x) { return hold(call, PyFloat_FromDouble(x)); }

/* As NumPy's, they keep a NaN. */
static inline double maximum(double a, double b) { return a > b || a != a ? a : b; }
static inline double minimum(double a, double b) { return a < b || a != a ? a : b; }

/* In parts, since the compiler may not reorder one sum to vectorise it. */
static double dot(const double *a, const double *b, npy_intp size) {
  double parts[8] = {0}, sum = 0;
  npy_intp whole = size - size % 8;
  for (npy_intp i = 0; i < whole; i += 8)
    for (int j = 0; j < 8; j++) parts[j] += a[i + j] * b[i + j];
  for (npy_intp i = whole; i < size; i++) sum += a[i] * b[i];
  for (int j = 0; j < 8; j++) sum += parts[j];
  return sum;
}

static PyObject *run(PyObject *(*body)(Call *), Call *call) {
  if (setjmp(call->failed)) return NULL;
  PyObject *result = body(call);
  Py_INCREF(result);
  return result;
}

/* The body reads its arguments from `call`, and returns a borrowed reference. */
#define TWIN(name)                                                                          \
  static PyObject *name##_body(Call *call);                                                 \
  static PyObject *name##_entry(PyObject *module, PyObject *const *given, Py_ssize_t count) { \
    Call call;                                                                              \
    call.next = given, call.end = given + count, call.count = 0;                            \
    PyObject *result = run(name##_body, &call);                                             \
    release_to(&call, 0);                                                                   \
    return result;                                                                          \
  }                                                                                         \
  static PyObject *name##_body(Call *call)

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name##_entry, METH_FASTCALL}

#define MODULE(name, ...)                                                         \
  PyMODINIT_FUNC PyInit_##name(void) {                                            \
    static PyMethodDef entries[] = {__VA_ARGS__{NULL}};                           \
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, #name, NULL, -1, entries}; \
    import_array();                                                               \
    return PyModule_Create(&module);                                              \
  }
