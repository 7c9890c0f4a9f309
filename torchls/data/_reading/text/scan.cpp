// The scanner as a Python module. _scan.pyi describes its functions.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <memory>
#include <new>

#include "lines.h"
#include "numbering.h"

namespace {

// Buffers, each checked for its size and held until the call ends.
struct Buffers {
    std::vector<Py_buffer> views;

    ~Buffers() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }

    char* take(PyObject* object, Py_ssize_t bytes, int flags = PyBUF_WRITABLE, size_t unit = 8) {
        Py_buffer& view = views.emplace_back();
        if (!object || PyObject_GetBuffer(object, &view, flags) != 0) return nullptr;
        if (view.len >= bytes && uintptr_t(view.buf) % unit == 0) {
            return static_cast<char*>(view.buf);
        }
        PyErr_SetString(PyExc_ValueError, "a buffer is too small, or not aligned");
        return nullptr;
    }
};

template <class Work>
auto without_the_lock(Work work) {
    const std::unique_ptr<PyThreadState, void (*)(PyThreadState*)> released(PyEval_SaveThread(),
                                                                            PyEval_RestoreThread);
    return work();
}

PyObject* scan(PyObject*, PyObject* arguments) try {
    const char *text, *delimiter, *kinds;
    Py_ssize_t size, capacity, next = 0;
    PyObject* outputs;
    if (!PyArg_ParseTuple(arguments, "y#yynO!", &text, &size, &delimiter, &kinds, &capacity,
                          &PyList_Type, &outputs)) {
        return nullptr;
    }
    if (size == 0 || size > INT32_MAX || text[size - 1] != '\n' || capacity < 0 ||
        capacity > size || !*kinds || !*delimiter || std::strchr(delimiter, '\n')) {
        return PyErr_Format(PyExc_ValueError, "scan needs whole lines, a delimiter and columns");
    }
    Buffers buffers;
    const auto take = [&](Py_ssize_t bytes) {
        return buffers.take(PyList_GetItem(outputs, next++), bytes);
    };
    char* lines = take(8 * capacity);
    if (!lines) return nullptr;
    std::vector<Column> columns;
    for (const char kind : std::string_view(kinds)) {
        Column column{kind, nullptr, nullptr};
        const Py_ssize_t bytes = (kind == 'i' || kind == 't' ? 8 : 4) * (capacity + 1);
        if (kind != '-' && !(column.data = take(bytes))) return nullptr;
        if (kind == 's' && !(column.characters = take(size + short_cell))) return nullptr;
        if (kind == 's') *reinterpret_cast<int32_t*>(column.data) = 0;
        columns.push_back(column);
    }
    return PyLong_FromLongLong(without_the_lock([&] {
        return scan_lines({text, size_t(size)}, delimiter, columns,
                          reinterpret_cast<int64_t*>(lines), capacity);
    }));
} catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
}

PyObject* survey(PyObject*, PyObject* arguments) {
    const char* text;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "y#", &text, &size)) return nullptr;
    const Survey found = without_the_lock([&] { return survey_text({text, size_t(size)}); });
    return Py_BuildValue("LO", (long long)found.lines, found.is_ascii ? Py_True : Py_False);
}

Numbering* numbering_in(PyObject* capsule) {
    return static_cast<Numbering*>(PyCapsule_GetPointer(capsule, "numbering"));
}

PyObject* new_numbering(PyObject*, PyObject* arguments) try {
    unsigned long long seed;
    if (!PyArg_ParseTuple(arguments, "K", &seed)) return nullptr;
    return PyCapsule_New(new Numbering(seed), "numbering",
                         [](PyObject* capsule) { delete numbering_in(capsule); });
} catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
}

PyObject* number(PyObject*, PyObject* arguments) try {
    PyObject *capsule, *characters, *arrays[3];
    int count;
    if (!PyArg_ParseTuple(arguments, "OOiOOO", &capsule, &characters, &count, &arrays[0],
                          &arrays[1], &arrays[2])) {
        return nullptr;
    }
    Numbering* const numbering = numbering_in(capsule);
    if (!numbering) return nullptr;
    Buffers buffers;
    int32_t* taken[3];
    for (int n = 0; n < 3; ++n) {
        const Py_ssize_t bytes = 4 * (Py_ssize_t(std::max(count, 0)) + (n == 0));
        char* const data = buffers.take(arrays[n], bytes, n ? PyBUF_WRITABLE : PyBUF_SIMPLE, 4);
        if (!(taken[n] = reinterpret_cast<int32_t*>(data))) return nullptr;
    }
    const int32_t* const offsets = taken[0];
    if (count < 0 || offsets[0] < 0 || !std::is_sorted(offsets, offsets + count + 1)) {
        return PyErr_Format(PyExc_ValueError, "the offsets are out of order");
    }
    const char* const text = buffers.take(characters, offsets[count], PyBUF_SIMPLE, 1);
    if (PyErr_Occurred()) return nullptr;
    return PyLong_FromLongLong(without_the_lock([&] {
        return numbering->number({text, size_t(offsets[count])}, offsets, count, taken[1],
                                 taken[2]);
    }));
} catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
}

PyMethodDef methods[] = {{"scan", scan, METH_VARARGS, nullptr},
                         {"survey", survey, METH_VARARGS, nullptr},
                         {"new_numbering", new_numbering, METH_VARARGS, nullptr},
                         {"number", number, METH_VARARGS, nullptr},
                         {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_scan", "The native line scanner.", 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__scan() { return PyModule_Create(&module); }
