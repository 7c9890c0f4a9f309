// What all bindings share: checked views of Python buffers, the GIL, and errors. They do not link
// against torch, so one build serves every torch version.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <initializer_list>
#include <new>
#include <stdexcept>
#include <string>

#include "basics.h"

namespace torchls {

inline void require(bool holds, const std::string& otherwise) {
    if (!holds) throw std::invalid_argument(otherwise);
}

// Joins the message only if it is needed, as a call that takes microseconds would notice.
inline void require(bool holds, const char* subject, const char* otherwise) {
    if (!holds) throw std::invalid_argument(std::string(subject) + otherwise);
}

// Throws unless every index lies in [0, limit).
inline void require_below(const std::int32_t* indices, Index count, Index limit, const char* what) {
    const auto bound = std::uint32_t(std::min<Index>(limit, Index(1) << 31));
    std::uint32_t outside = 0;
    for (Index i = 0; i < count; ++i) outside |= std::uint32_t(indices[i]) >= bound;
    if (outside) throw std::invalid_argument(std::string(what) + " hold an index out of range");
}

// Throws unless the `count` + 1 offsets ascend within [0, limit].
inline void require_ascending(const Index* offsets, Index count, Index limit) {
    require(count >= 0 && offsets[0] >= 0 && offsets[count] <= limit &&
                std::is_sorted(offsets, offsets + count + 1),
            "offsets must ascend and stay within the entries");
}

// A contiguous array, or None, held for as long as this object lives.
class Buffer {
public:
    static constexpr Index kAny = -1;

    Buffer(PyObject* object, const char* name) : name_(name) {
        if (object == Py_None) return;
        if (PyObject_GetBuffer(object, &view_, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) != 0) {
            PyErr_Clear();
            throw std::invalid_argument(std::string(name) + " must be a contiguous array");
        }
        given_ = true;
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() {
        if (given_) PyBuffer_Release(&view_);
    }

    bool given() const { return given_; }

    Index size(int dimension) const {
        require(given_ && dimension < view_.ndim, name_, " has too few dimensions");
        return view_.shape[dimension];
    }

    template <class T>
    bool holds() const {
        const char* codes = std::is_same_v<T, bool> ? "?" : std::is_integral_v<T> ? "Bilq" : "fd";
        return given_ && view_.itemsize == sizeof(T) && std::strlen(view_.format) == 1 &&
               std::strchr(codes, view_.format[0]);
    }

    // The data, once type, shape and alignment are right. T is const unless they will be written.
    template <class T>
    T* data(std::initializer_list<Index> shape) const {
        require(holds<std::remove_const_t<T>>(), name_, " has the wrong element type");
        require(std::is_const_v<T> || !view_.readonly, name_, " must be writable");
        require(reinterpret_cast<std::uintptr_t>(view_.buf) % alignof(T) == 0, name_,
                " is not aligned");
        const auto fits = [](Index wanted, Index found) {
            return wanted == kAny || wanted == found;
        };
        require(std::equal(shape.begin(), shape.end(), view_.shape, view_.shape + view_.ndim, fits),
                name_, " has the wrong shape");
        return static_cast<T*>(view_.buf);
    }

    template <class T>
    T* data_or_null(std::initializer_list<Index> shape) const {
        return given_ ? data<T>(shape) : nullptr;
    }

private:
    const char* name_;
    Py_buffer view_{};
    bool given_ = false;
};

// A tuple of arrays or of further tuples. It cannot change, so its items need no references.
class Tuple {
public:
    Tuple(PyObject* object, const char* name) : object_(object), name_(name) {
        require(PyTuple_Check(object), name, " must be a tuple");
    }

    const char* name() const { return name_; }
    Index size() const { return PyTuple_Size(object_); }
    bool has_tuple_at(Index position) const { return PyTuple_Check(item(position)); }
    Tuple tuple(Index position) const { return Tuple(item(position), name_); }

    PyObject* item(Index position) const {
        require(position < size(), name_, " is too short a tuple");
        return PyTuple_GetItem(object_, position);
    }

private:
    PyObject* object_;
    const char* name_;
};

// The instruction sets that this CPU can run, widest first, with their vectors' bytes.
inline std::vector<std::pair<const char*, int>> usable_instruction_sets() {
    std::vector<std::pair<const char*, int>> usable;
#ifdef TORCHLS_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
            usable.emplace_back("avx512", 64);
        }
        usable.emplace_back("avx2", 32);
    }
#endif
    usable.emplace_back("portable", 16);
    return usable;
}

// The keyword arguments of a call.
class Arguments {
public:
    explicit Arguments(PyObject* keywords) : keywords_(keywords) {}

    Buffer buffer(const char* name) const { return Buffer(find(name), name); }

    Tuple tuple(const char* name) const { return Tuple(find(name), name); }
    bool is_none(const char* name) const { return find(name) == Py_None; }

    double number(const char* name) const {
        const double value = PyFloat_AsDouble(find(name));
        require(!PyErr_Occurred(), name, " must be a number");
        return value;
    }

    int count(const char* name) const {
        const double value = number(name);
        require(value >= 0 && value <= 1e9, name, " must be from 0 to 1e9");
        return int(value);
    }

    // The one that the argument `instruction_set` names, if this CPU has it.
    const InstructionSet& instruction_set() const {
        PyObject* wanted = find("instruction_set");
        for (const auto& [name, bytes] : usable_instruction_sets()) {
            if (!PyUnicode_Check(wanted) || PyUnicode_CompareWithASCIIString(wanted, name))
                continue;
#ifdef TORCHLS_X86
            if (bytes > portable.vector_bytes) return bytes == avx2.vector_bytes ? avx2 : avx512;
#endif
            return portable;
        }
        throw std::invalid_argument("this CPU cannot run that instruction set");
    }

private:
    PyObject* find(const char* name) const {
        PyObject* value = keywords_ ? PyDict_GetItemString(keywords_, name) : nullptr;
        require(value != nullptr, name, " is missing from the keyword arguments");
        return value;
    }

    PyObject* keywords_;
};

class WithoutGil {
public:
    ~WithoutGil() { PyEval_RestoreThread(state_); }

private:
    PyThreadState* const state_ = PyEval_SaveThread();
};

template <void (*binding)(const Arguments&)>
PyObject* call(PyObject*, PyObject*, PyObject* keywords) {
    try {
        binding(Arguments(keywords));
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (const std::exception& error) {
        PyErr_SetString(PyExc_ValueError, error.what());
        return nullptr;
    }
    Py_RETURN_NONE;
}

template <void (*binding)(const Arguments&)>
PyMethodDef method(const char* name, const char* doc) {
    const auto function = reinterpret_cast<void (*)()>(call<binding>);
    return {name, reinterpret_cast<PyCFunction>(function), METH_VARARGS | METH_KEYWORDS, doc};
}

// Defines the extension module `_cpu` with these methods.
#define TORCHLS_MODULE(...)                                                               \
    PyMODINIT_FUNC PyInit__cpu() {                                                        \
        static PyMethodDef methods[] = {__VA_ARGS__, {}};                                 \
        static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, methods}; \
        return PyModule_Create(&module);                                                  \
    }

}  // namespace torchls
